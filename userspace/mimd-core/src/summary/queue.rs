//! A short queue overflows now and then although its link is not full.

/// The longest queue that the upper bound assumes, in packets.
pub(super) const ASSUMED: f64 = 16.0;
/// Below this, the model of [`idle_share`] is too rough to bound anything.
const SHORTEST: f64 = 5.0;

/// The share of the time for which a link is idle while its `queue` loses `loss` of random arrivals.
///
/// Packets of one length halve the variance, so the link acts as an M/M/1 queue with `2 * queue`
/// states.
pub(super) fn idle_share(queue: f64, loss: f64) -> f64 {
    let loses =
        |load: f64| (1.0 - load) * load.powf(2.0 * queue - 1.0) / (1.0 - load.powf(2.0 * queue));
    let load = crate::statistics::bisect(0.0, 100.1, |load| loses(load) > loss);
    (1.0 - load * (1.0 - loss)).clamp(0.0, 1.0)
}

/// The longest queue, up to the assumed one, that explains why `gain` times as much was delivered at
/// a `high` loss as at a `low` one. Other traffic that gives way under loss looks the same.
pub(super) fn apparent(gain: f64, high: f64, low: f64) -> Option<f64> {
    let explains =
        |queue: f64| (1.0 - idle_share(queue, high)) >= gain * (1.0 - idle_share(queue, low));
    if high <= low || explains(ASSUMED) {
        return Some(ASSUMED);
    }
    explains(SHORTEST)
        .then(|| crate::statistics::bisect(SHORTEST, ASSUMED, |queue| !explains(queue)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_queue_idles_less_the_more_it_loses() {
        // At a load of exactly 1, loss and idle time are both 1 / 2K.
        assert!((idle_share(16.0, 1.0 / 32.0) - 1.0 / 32.0).abs() < 1e-5);
        assert!(idle_share(16.0, 0.01) > 0.06 && idle_share(16.0, 0.2) < 0.001);
    }

    #[test]
    fn a_queue_shows_in_how_delivery_grows_with_loss() {
        let gain = (1.0 - idle_share(8.0, 0.15)) / (1.0 - idle_share(8.0, 0.02));
        assert!((apparent(gain, 0.15, 0.02).unwrap() - 8.0).abs() < 1e-3);
        assert_eq!(apparent(1.01, 0.15, 0.02), Some(ASSUMED));
        assert_eq!(apparent(1.5, 0.15, 0.02), None);
    }
}
