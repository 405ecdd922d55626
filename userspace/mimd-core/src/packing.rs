//! The linear program over links that were measured: the most value that fits through them all.

pub(crate) mod smooth;

use std::collections::BTreeMap;

use microlp::{ComparisonOp, LinearExpr, OptimizationDirection, Problem, Variable};

/// A fair rate has so many steps, each worth this share more than the next: too little to outweigh a value.
const TIE_STEPS: u32 = 4;
const TIE_BREAK: f64 = 1e-4;

/// What takes one solution for each link is done for no more links than these.
pub(crate) const MOST_WEIGHED: usize = 128;

/// Some targets get no more than this together.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Constraint {
    /// Their places in the list, in order.
    pub(crate) targets: Vec<usize>,
    pub(crate) pps: f64,
}

impl Constraint {
    pub(crate) fn has(&self, target: usize) -> bool {
        self.targets.binary_search(&target).is_ok()
    }
}

/// The best rates.
#[derive(Debug)]
pub(crate) struct Optimum {
    pub(crate) weighted_pps: f64,
    /// Targets of one value on the same shared links, and their total. Any split of it is as good.
    groups: Vec<(Vec<usize>, f64)>,
    /// By target, what constraints of its own allow.
    most: Vec<f64>,
}

/// For targets with these `values`, of which 0 gets nothing. None if no constraint holds some target.
pub(crate) fn solve<'a>(
    values: &[f64],
    constraints: impl IntoIterator<Item = &'a Constraint>,
) -> Option<Optimum> {
    solve_with(values, constraints, None)
}

/// The same, and of equally good rates those that leave the fewest targets with little.
pub(crate) fn solve_evenly(values: &[f64], constraints: &[&Constraint]) -> Option<Optimum> {
    let total: f64 =
        solve(values, constraints.iter().copied())?.groups.iter().map(|group| group.1).sum();
    solve_with(values, constraints.iter().copied(), Some(total / values.len() as f64))
}

/// Ties go to the targets that have less than a `fair` rate.
fn solve_with<'a>(
    values: &[f64],
    constraints: impl IntoIterator<Item = &'a Constraint>,
    fair: Option<f64>,
) -> Option<Optimum> {
    let (mut most, mut crossed) = (vec![f64::INFINITY; values.len()], vec![vec![]; values.len()]);
    let mut shared = Vec::new();
    for Constraint { targets, pps } in constraints {
        if let &[target] = &targets[..] {
            most[target] = most[target].min(*pps);
        } else {
            targets.iter().for_each(|&target| crossed[target].push(shared.len()));
            shared.push((LinearExpr::empty(), *pps));
        }
    }
    let mut groups: BTreeMap<(u64, Vec<usize>), Vec<usize>> = BTreeMap::new();
    for (target, links) in crossed.into_iter().enumerate().filter(|&(at, _)| values[at] > 0.0) {
        if links.is_empty() && most[target].is_infinite() {
            return None;
        }
        groups.entry((values[target].to_bits(), links)).or_default().push(target);
    }
    let (mut problem, mut totals) = (Problem::new(OptimizationDirection::Maximize), Vec::new());
    for ((value, links), targets) in groups {
        let (mut room, mut parts): (f64, _) =
            (targets.iter().map(|&target| most[target]).sum(), Vec::new());
        let steps = fair.iter().flat_map(|fair| {
            (1..=TIE_STEPS).rev().map(move |step| (step, fair / f64::from(TIE_STEPS)))
        });
        for (step, each) in steps.chain([(0, f64::INFINITY)]) {
            let size = room.min(each * targets.len() as f64);
            let part = problem
                .add_var(f64::from_bits(value) * (1.0 + TIE_BREAK * f64::from(step)), (0.0, size));
            links.iter().for_each(|&link| shared[link].0.add(part, 1.0));
            parts.push(part);
            room -= size;
        }
        totals.push((targets, parts));
    }
    shared.into_iter().for_each(|(load, pps)| problem.add_constraint(load, ComparisonOp::Le, pps));
    let solution = problem.solve().ok()?.into_solution().ok()?;
    let total = |parts: Vec<Variable>| parts.into_iter().map(|part| solution[part]).sum::<f64>();
    let groups: Vec<_> =
        totals.into_iter().map(|(targets, parts)| (targets, total(parts))).collect();
    let weighted_pps = groups.iter().map(|(targets, total)| values[targets[0]] * total).sum();
    Some(Optimum { weighted_pps, groups, most })
}

impl Optimum {
    /// Rates by target, with even shares of each group's total.
    pub(crate) fn spread(&self) -> BTreeMap<usize, f64> {
        let mut rates = BTreeMap::new();
        for (targets, total) in &self.groups {
            let (mut targets, mut left) = (targets.clone(), *total);
            targets.sort_by(|&a, &b| self.most[a].total_cmp(&self.most[b]));
            for (served, &target) in targets.iter().enumerate() {
                let pps = self.most[target].min(left / (targets.len() - served) as f64);
                left -= pps;
                rates.extend((pps > 1e-9 * self.weighted_pps).then_some((target, pps)));
            }
        }
        rates
    }
}

/// The places of some `links` that keep the total under `weighted_pps` by themselves, and of which none
/// can be left out, unless they are too many to tell. None if all of them do not.
pub(crate) fn essential(
    values: &[f64],
    links: &[Constraint],
    weighted_pps: f64,
) -> Option<Vec<usize>> {
    let suffice = |kept: &[usize]| {
        solve(values, kept.iter().map(|&link| &links[link]))
            .is_some_and(|optimum| optimum.weighted_pps < weighted_pps)
    };
    let mut kept: Vec<usize> = (0..links.len()).collect();
    suffice(&kept).then_some(())?;
    // Links of few targets go first, which leaves the shortest explanation in a tree.
    kept.sort_by_key(|&link| links[link].targets.len());
    for link in kept.clone().into_iter().filter(|_| links.len() <= MOST_WEIGHED) {
        let others: Vec<usize> = kept.iter().copied().filter(|&other| other != link).collect();
        if suffice(&others) {
            kept = others;
        }
    }
    kept.sort_unstable();
    Some(kept)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(targets: &[usize], pps: f64) -> Constraint {
        Constraint { targets: targets.to_vec(), pps }
    }

    #[test]
    fn the_long_path_of_a_parking_lot_wins_only_by_its_value() {
        let links = [link(&[0, 1], 10.0), link(&[0, 2], 10.0)];
        let rates = |values: [f64; 3]| Vec::from_iter(solve(&values, &links).unwrap().spread());
        assert_eq!(rates([1.0; 3]), [(1, 10.0), (2, 10.0)]);
        assert_eq!(rates([1.0, 0.25, 0.25]), [(0, 10.0)]);
        assert!(solve(&[1.0; 3], &links[..1]).is_none());
    }

    #[test]
    fn equal_targets_share_evenly_within_their_own_links() {
        let optimum = solve(&[1.0; 3], &[link(&[0, 1, 2], 12.0), link(&[1], 2.0)]).unwrap();
        assert_eq!(Vec::from_iter(optimum.spread()), [(0, 5.0), (1, 2.0), (2, 5.0)]);
    }

    #[test]
    fn racks_behind_a_full_uplink_all_get_their_share() {
        let links = [link(&[0, 1, 2], 9.0), link(&[0, 1], 20.0), link(&[1, 2], 20.0)];
        let rates = solve_evenly(&[1.0; 3], &links.each_ref()).unwrap().spread();
        assert_eq!(Vec::from_iter(rates.into_values()), [3.0; 3]);
    }

    #[test]
    fn only_links_that_keep_the_total_down_are_essential() {
        let links = [link(&[0], 4.0), link(&[1], 4.0), link(&[0, 1], 10.0)];
        let under = |pps| essential(&[1.0; 2], &links, pps);
        assert_eq!([under(7.0), under(9.0), under(11.0)], [None, Some(vec![0, 1]), Some(vec![2])]);
    }
}
