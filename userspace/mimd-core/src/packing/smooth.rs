//! Nearly the best rates, and of those the most even, for thousands of targets in milliseconds.
//!
//! It makes the most of value plus a little entropy. Each rate is then `exp((value - prices) / softness)`, and each
//! link's price is moved in turn until the link is just full or the price is 0. Softness falls by halves.

use std::collections::BTreeMap;

use super::Constraint;

/// The last softness is the highest value over 2 to this power.
const HALVINGS: usize = 6;
/// Prices have settled once no load is off by this share, or after so many turns of each.
const SETTLED: f64 = 2e-4;
const MOST_SWEEPS: usize = 400;

/// Rates within `constraints` for targets with these `values`, of which 0 gets nothing. None if no constraint
/// holds some target.
pub(crate) fn solve(values: &[f64], constraints: &[&Constraint]) -> Option<BTreeMap<usize, f64>> {
    let mut ceilings = vec![f64::INFINITY; values.len()];
    for Constraint { targets, pps } in constraints {
        targets.iter().for_each(|&target| ceilings[target] = ceilings[target].min(*pps));
    }
    let is_live = |target: usize| values[target] > 0.0 && ceilings[target] > 0.0;
    let live = || (0..values.len()).filter(|&target| is_live(target));
    let unit = Some(live().map(|target| ceilings[target]).fold(0.0, f64::max))
        .filter(|unit| unit.is_finite())?;
    let highest = values.iter().copied().fold(0.0, f64::max);
    let first =
        |target: usize| if is_live(target) { (values[target] / highest).exp() } else { 0.0 };
    let mut rates = Vec::from_iter((0..values.len()).map(first));
    // By link, its price over the softness.
    let mut prices = vec![0.0_f64; constraints.len()];
    for halving in 0..=HALVINGS {
        if halving > 0 {
            rates.iter_mut().for_each(|rate| *rate *= *rate);
            prices.iter_mut().for_each(|price| *price *= 2.0);
        }
        for _ in 0..MOST_SWEEPS {
            let mut worst = 0.0_f64;
            for (Constraint { targets, pps }, price) in constraints.iter().zip(&mut prices) {
                let load: f64 = targets.iter().map(|&target| rates[target]).sum();
                let step = if load > 0.0 { (load * unit / pps).ln().max(-*price) } else { 0.0 };
                let factor = (-step).exp();
                targets.iter().for_each(|&target| rates[target] *= factor);
                (*price, worst) = (*price + step, worst.max(step.abs()));
            }
            if worst < SETTLED {
                break;
            }
        }
    }
    for Constraint { targets, pps } in constraints {
        let load = unit * targets.iter().map(|&target| rates[target]).sum::<f64>();
        targets.iter().filter(|_| load > *pps).for_each(|&target| rates[target] *= pps / load);
    }
    Some(
        live()
            .map(|target| (target, unit * rates[target]))
            .filter(|rate| rate.1 > 1e-9 * unit)
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[test]
    fn random_links_are_kept_to_and_filled_to_within_a_hundredth_of_the_optimum() {
        for mut rng in (0..200).map(Rng::with_seed) {
            let values =
                Vec::from_iter((0..rng.usize(1..30)).map(|_| [1.0, 1.0, 0.5, 0.2][rng.usize(..4)]));
            let mut links = vec![Constraint { targets: (0..values.len()).collect(), pps: 3e4 }];
            for _ in 0..rng.usize(..12) {
                let targets = (0..values.len()).filter(|_| rng.u8(..3) == 0).collect();
                links.push(Constraint { targets, pps: 1e3 + 1e4 * rng.f64() });
            }
            let rates = solve(&values, &Vec::from_iter(&links)).unwrap();
            let load = |link: &Constraint| {
                link.targets.iter().filter_map(|target| rates.get(target)).sum::<f64>()
            };
            let worth: f64 = rates.iter().map(|(&target, pps)| values[target] * pps).sum();
            assert!(links.iter().all(|link| load(link) <= link.pps + 1e-6));
            assert!(worth > 0.99 * super::super::solve(&values, &links).unwrap().weighted_pps);
        }
    }

    #[test]
    fn equal_optima_are_shared_evenly_and_a_free_target_has_none() {
        let links = [[0, 1], [2, 3], [0, 2], [1, 3]]
            .map(|targets| Constraint { targets: targets.into(), pps: 10.0 });
        let rates = solve(&[1.0; 4], &links.each_ref()).unwrap();
        assert!(rates.values().all(|pps| (pps - 5.0).abs() < 0.01), "{rates:?}");
        assert_eq!(solve(&[1.0; 5], &links.each_ref()), None);
    }
}
