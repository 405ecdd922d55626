//! Proportionally fair rates: the most for the sum of value times the logarithm of each rate.
//!
//! Each link has a price, and a target gets its value over the prices along its path (Kelly, Maulloo and
//! Tan, 1998). Prices are set in turn, each so that its link is just full or is free, until they settle.

/// Prices have settled when no link is fuller than this beyond its capacity, or after so many turns.
const SETTLED: f64 = 1e-6;
const MOST_TURNS: usize = 5000;

/// The targets on a link, each with how much of it a packet takes, and its capacity.
pub(crate) type SharedLink = (Vec<(usize, f64)>, f64);

/// The rates of targets with these `values`, of which 0 gets nothing. None if no link holds some target.
pub(crate) fn solve(values: &[f64], links: &[SharedLink]) -> Option<Vec<f64>> {
    // A link with no room shuts its targets out.
    let mut values = values.to_vec();
    links
        .iter()
        .filter(|link| link.1 <= 0.0)
        .flat_map(|link| &link.0)
        .for_each(|&(target, _)| values[target] = 0.0);
    let (mut prices, mut paid) = (vec![0.0; links.len()], vec![0.0; values.len()]);
    for _ in 0..MOST_TURNS {
        let mut moved = 0.0_f64;
        for ((crossing, pps), price) in links.iter().zip(&mut prices) {
            let loaded = || crossing.iter().filter(|&&(target, _)| values[target] > 0.0);
            let terms: Vec<[f64; 3]> = loaded()
                .map(|&(target, takes)| {
                    [values[target], takes, (paid[target] - takes * *price).max(0.0)]
                })
                .collect();
            let new = filling_price(&terms, *pps);
            for (&(target, takes), [.., elsewhere]) in loaded().zip(terms) {
                let now = elsewhere + takes * new;
                moved = moved.max(
                    (now - std::mem::replace(&mut paid[target], now)).abs()
                        / now.max(f64::MIN_POSITIVE),
                );
            }
            *price = new;
        }
        if moved < SETTLED {
            break;
        }
    }
    let rate = |(&value, paid): (&f64, f64)| {
        if value > 0.0 { (paid > 0.0).then(|| value / paid) } else { Some(0.0) }
    };
    values.iter().zip(paid).map(rate).collect()
}

/// The lowest price at which no more than `pps` crosses a link. Each term is a target's value, how much
/// of the link it takes, and what it pays elsewhere.
fn filling_price(terms: &[[f64; 3]], pps: f64) -> f64 {
    // No target may take more than the whole link.
    let mut price = terms
        .iter()
        .map(|[value, takes, elsewhere]| value / pps - elsewhere / takes)
        .fold(0.0, f64::max);
    // Newton's method, on a load that is convex and falls.
    loop {
        let (load, slope) =
            terms.iter().fold((0.0, 0.0), |(load, slope), [value, takes, elsewhere]| {
                let per_price = takes / (elsewhere + takes * price);
                (load + value * per_price, slope + value * per_price * per_price)
            });
        if load <= pps * (1.0 + SETTLED / 10.0) {
            return price;
        }
        price += (load - pps) / slope;
    }
}

/// The geometric mean of rates, each after its weight. It is 0 of none.
pub(crate) fn geometric_mean(rates: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (sum, weights) = rates
        .filter(|&(weight, _)| weight > 0.0)
        .fold((0.0, 0.0), |(sum, weights), (weight, pps)| {
            (sum + weight * pps.ln(), weights + weight)
        });
    if weights > 0.0 { (sum / weights).exp() } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parking_lot(values: [f64; 3]) -> Option<Vec<f64>> {
        let links = [1, 2].map(|short| (vec![(0, 1.0), (short, 1.0)], 12.0));
        Some(solve(&values, &links)?.iter().map(|pps| (pps * 1e3).round() / 1e3).collect())
    }

    #[test]
    fn a_path_over_two_full_links_gets_half_as_much_for_its_value() {
        assert_eq!(parking_lot([1.0; 3]), Some(vec![4.0, 8.0, 8.0]));
        assert_eq!(parking_lot([1.0, 0.25, 0.25]), Some(vec![8.0, 4.0, 4.0]));
        assert_eq!(parking_lot([1.0, 1.0, 0.0]), Some(vec![6.0, 6.0, 0.0]));
        assert_eq!(solve(&[1.0; 2], &[(vec![(0, 1.0)], 5.0)]), None);
    }

    #[test]
    fn the_mean_weighs_logarithms() {
        assert!(
            (geometric_mean([(1.0, 2.0), (0.5, 16.0), (0.0, 0.0)].into_iter()) - 4.0).abs() < 1e-12
        );
    }
}
