//! Guesses at the links behind an overload, from which paths it hit. They only say what to try.

use std::collections::{BTreeMap, BTreeSet};

use crate::planner::map::outcome::{Outcome, Passage};

/// A guess holds if this share of its loaded paths was hit.
const MOSTLY: f64 = 0.75;
/// A path was hit if it lost or waited this share of what the usual victim did.
const LIKE_A_VICTIM: f64 = 0.25;

/// By loaded path, whether it met a full link. Waits under `noise` tell nothing.
pub(super) fn hits(outcome: &Outcome, noise: f64) -> BTreeMap<usize, bool> {
    let victims = || outcome.targets.values().filter(|passage| passage.sure_shortfall() > 0.0);
    let usual = |figure: fn(&Passage) -> f64| {
        LIKE_A_VICTIM * crate::statistics::median(victims().map(figure)).unwrap_or(f64::INFINITY)
    };
    let (shortfall, wait) = (usual(Passage::shortfall), usual(|passage| passage.wait));
    let is_hit = |passage: &Passage| {
        (passage.shortfall() > shortfall && passage.deficit() > 2.0 * passage.variance.sqrt())
            || (wait > noise && passage.wait > wait)
    };
    outcome.targets.iter().map(|(&path, passage)| (path, is_hit(passage))).collect()
}

/// The nodes that `edges` lead to from `first`, and itself.
fn reach(first: usize, edges: &BTreeMap<usize, Vec<usize>>) -> BTreeSet<usize> {
    let (mut reached, mut next) = (BTreeSet::from([first]), vec![first]);
    while let Some(node) = next.pop() {
        next.extend(edges.get(&node).into_iter().flatten().filter(|&&to| reached.insert(to)));
    }
    reached
}

/// The groups of nodes that all reach each other by `pairs`, the smallest first.
fn groups(pairs: impl Iterator<Item = [usize; 2]>) -> Vec<BTreeSet<usize>> {
    let (mut forth, mut back) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
    for [from, to] in pairs {
        forth.entry(from).or_default().push(to);
        back.entry(to).or_default().push(from);
    }
    let mut groups: Vec<BTreeSet<usize>> = Vec::new();
    for &node in forth.keys() {
        if !groups.iter().any(|group| group.contains(&node)) {
            groups.push(&reach(node, &forth) & &reach(node, &back));
        }
    }
    groups.retain(|group| group.len() > 1);
    groups.sort_by_key(BTreeSet::len);
    groups
}

/// Of the paths that `are_meant`, all, if most of those that were loaded were hit.
fn guess(
    ends: &[[usize; 2]],
    hits: &BTreeMap<usize, bool>,
    are_meant: impl Fn([usize; 2]) -> bool,
) -> Option<Vec<usize>> {
    let paths = Vec::from_iter((0..ends.len()).filter(|&path| are_meant(ends[path])));
    let loaded = Vec::from_iter(paths.iter().filter_map(|path| hits.get(path)));
    let hit = loaded.iter().filter(|&&&is_hit| is_hit).count();
    (hit > 1 && hit as f64 >= MOSTLY * loaded.len() as f64).then_some(paths)
}

/// Hosts that reach each other unhindered are a rack. Returns the paths out of each and those into it, where
/// they were hit. The largest group is left out, since it is whatever lies beyond the others' trunks.
pub(super) fn trunks(ends: &[[usize; 2]], hits: &BTreeMap<usize, bool>) -> Vec<Vec<usize>> {
    let mut racks = groups(hits.iter().filter(|hit| !hit.1).map(|(&path, _)| ends[path]));
    racks.truncate(racks.len().saturating_sub(1).max(1));
    let of_rack = |rack: &BTreeSet<usize>| {
        [[true, false], [false, true]]
            .map(|inside| guess(ends, hits, |ends| ends.map(|host| rack.contains(&host)) == inside))
    };
    racks.iter().flat_map(of_rack).flatten().collect()
}

/// The paths between some senders and some receivers that hit paths join, where most of those were hit.
pub(super) fn blocks(ends: &[[usize; 2]], hits: &BTreeMap<usize, bool>) -> Vec<Vec<usize>> {
    let nodes = |[from, to]: [usize; 2]| [2 * from, 2 * to + 1];
    let hit = hits.iter().filter(|hit| *hit.1).map(|(&path, _)| nodes(ends[path]));
    let of_group = |group: BTreeSet<usize>| {
        guess(ends, hits, |ends| nodes(ends).iter().all(|node| group.contains(node)))
    };
    groups(hit.flat_map(|[from, to]| [[from, to], [to, from]]))
        .into_iter()
        .filter_map(of_group)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The guesses, as pairs of hosts, where six hosts' paths are hit as `is_hit` says.
    fn guessed(
        guesses: impl Fn(&[[usize; 2]], &BTreeMap<usize, bool>) -> Vec<Vec<usize>>,
        is_hit: impl Fn(usize, usize) -> bool,
    ) -> Vec<Vec<[usize; 2]>> {
        let pairs = (0..6).flat_map(|from| (0..6).map(move |to| [from, to]));
        let ends = Vec::from_iter(pairs.filter(|[from, to]| from != to));
        let hits = ends.iter().map(|&[from, to]| is_hit(from, to)).enumerate().collect();
        guesses(&ends, &hits)
            .iter()
            .map(|paths| paths.iter().map(|&path| ends[path]).collect())
            .collect()
    }

    #[test]
    fn a_trunk_that_is_full_one_way_is_found_although_a_path_was_spared() {
        let crosses = |from, to| from < 2 && to >= 2;
        // That path joins the two racks, and so only the blocks show it.
        let spared = guessed(blocks, |from, to| crosses(from, to) && (from, to) != (0, 5));
        for found in [guessed(trunks, crosses), spared] {
            assert!(found.len() == 1 && found[0].len() == 8, "{found:?}");
            assert!(found[0].iter().all(|&[from, to]| crosses(from, to)));
        }
    }

    #[test]
    fn each_way_between_two_racks_is_a_block_of_its_own() {
        let found = guessed(blocks, |from, to| from / 3 != to / 3);
        assert_eq!(
            Vec::from_iter(found.iter().map(|paths| (paths.len(), paths[0]))),
            [(9, [0, 3]), (9, [3, 0])]
        );
    }
}
