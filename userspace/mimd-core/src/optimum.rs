//! The linear program that the protocol solves from loss alone.

use microlp::{ComparisonOp, LinearExpr, OptimizationDirection, Problem};

use crate::{
    input::InputError,
    proportional::{self, SharedLink},
    result::{RunResult, Window},
    scenario::{Path, Scenario},
    units::FrameSize,
};

impl Scenario {
    /// The most value a second that the paths active at `time` can deliver, within their own
    /// `max`, `rate` and `flows`, and under any guard. Random loss is left out.
    pub fn optimum(&self, frame: FrameSize, time: f64) -> Result<f64, InputError> {
        self.solve(frame, &[(time, 1.0)])
    }

    /// Puts the optimum of its measured window into `result`, and the paper's static optimum where
    /// the scenario changes during the run.
    pub fn add_optima(&self, result: &mut RunResult) -> Result<(), InputError> {
        // What such a path delivers is a sample, and no share of an optimum.
        if self.paths.iter().any(|path| path.load.hops.is_some()) {
            return Ok(());
        }
        let frame = result.settings.frame_size;
        let mut mean = 0.0;
        for (time, share) in self.periods(result.window) {
            mean += share * self.optimum(frame, time)?;
        }
        result.optimum_weighted_pps = Some(mean);
        if let Some(fair) = &mut result.proportional {
            fair.optimum_geometric_mean_pps =
                self.fairest(frame, result.window.start_s.midpoint(result.window.end_s));
            fair.cost =
                fair.cost.or((mean > 0.0).then(|| (1.0 - result.weighted_pps / mean).max(0.0)));
        }
        let whole = self.periods(Window { start_s: 0.0, end_s: result.elapsed_s });
        if whole.len() > 1 {
            result.static_optimum_weighted_pps = Some(self.solve(frame, &whole)?);
        }
        Ok(())
    }

    /// The highest geometric mean of the rates of the paths that are active at `time`.
    fn fairest(&self, frame: FrameSize, time: f64) -> Option<f64> {
        let value = |path: &Path| if path.load.is_active(time) { path.load.value } else { 0.0 };
        let values: Vec<f64> = self.paths.iter().map(value).collect();
        let mut links: Vec<SharedLink> =
            self.links.iter().map(|link| (Vec::new(), link.capacity_at(time).pps(frame))).collect();
        for (place, path) in self.paths.iter().enumerate() {
            path.hops.iter().for_each(|hop| links[hop.link].0.push((place, hop.share)));
            let most = self.most_for(path, frame, time);
            links.extend(most.is_finite().then(|| (vec![(place, 1.0)], most)));
        }
        let rates = proportional::solve(&values, &links)?;
        Some(proportional::geometric_mean(values.into_iter().zip(rates)))
    }

    /// What the caps of `path`, its number of flows and any guard allow it at `time`.
    fn most_for(&self, path: &Path, frame: FrameSize, time: f64) -> f64 {
        let caps = [path.load.max, path.load.rate].into_iter().flatten().map(|cap| cap.pps(frame));
        let limits = path
            .hops
            .iter()
            .map(|hop| self.links[hop.link].most_for_path(path.load.flows, frame, time));
        caps.chain(limits).fold(f64::INFINITY, f64::min)
    }

    /// The start of each period of `window` in which nothing changes, and its share of the window.
    fn periods(&self, window: Window) -> Vec<(f64, f64)> {
        let Window { start_s, end_s } = window;
        if end_s <= start_s {
            return vec![(start_s, 1.0)];
        }
        let changes = self.links.iter().flat_map(|link| &link.changes).map(|change| change.at);
        let comings = self.paths.iter().flat_map(|path| [Some(path.load.start), path.load.stop]);
        let inside =
            changes.chain(comings.flatten()).filter(|&time| start_s < time && time < end_s);
        let mut times: Vec<f64> = inside.chain([start_s, end_s]).collect();
        times.sort_by(f64::total_cmp);
        times.dedup();
        times.windows(2).map(|pair| (pair[0], (pair[1] - pair[0]) / (end_s - start_s))).collect()
    }

    /// The best mean value a second over `periods`, with one fixed rate for each path.
    fn solve(&self, frame: FrameSize, periods: &[(f64, f64)]) -> Result<f64, InputError> {
        let mut problem = Problem::new(OptimizationDirection::Maximize);
        let mut loads = vec![vec![LinearExpr::empty(); self.links.len()]; periods.len()];
        for path in &self.paths {
            let load = &path.load;
            let active: Vec<usize> =
                (0..periods.len()).filter(|&period| load.is_active(periods[period].0)).collect();
            let share: f64 = active.iter().map(|&period| periods[period].1).sum();
            let most = active
                .iter()
                .map(|&period| self.most_for(path, frame, periods[period].0))
                .fold(f64::INFINITY, f64::min);
            let rate = problem.add_var(load.value * share, (0.0, most));
            for period in active {
                path.hops.iter().for_each(|hop| loads[period][hop.link].add(rate, hop.share));
            }
        }
        for (&(time, _), loads) in periods.iter().zip(loads) {
            for (link, load) in self.links.iter().zip(loads) {
                problem.add_constraint(load, ComparisonOp::Le, link.capacity_at(time).pps(frame));
            }
        }
        let failed = |cause: String| InputError::new(format!("cannot solve the scenario: {cause}"));
        let outcome = problem.solve().map_err(|error| failed(error.to_string()))?;
        let solution = outcome.into_solution().map_err(|_| failed("the solver stopped".into()))?;
        Ok(solution.objective())
    }
}
