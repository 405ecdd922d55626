//! The linear program that the protocol solves from loss alone.

use microlp::{ComparisonOp, LinearExpr, OptimizationDirection, Problem};

use crate::{input::InputError, scenario::Scenario, units::FrameSize};

pub(crate) fn solve(scenario: &Scenario, frame: FrameSize, time: f64) -> Result<f64, InputError> {
    let mut problem = Problem::new(OptimizationDirection::Maximize);
    let mut loads = vec![LinearExpr::empty(); scenario.links.len()];
    for path in &scenario.paths {
        let load = &path.load;
        let active = load.start <= time && load.stop.is_none_or(|stop| time < stop);
        let caps = [load.max, load.rate].into_iter().flatten().map(|cap| cap.pps(frame));
        let most = if active { caps.fold(f64::INFINITY, f64::min) } else { 0.0 };
        let rate = problem.add_var(load.value, (0.0, most));
        path.links.iter().for_each(|&link| loads[link].add(rate, 1.0));
    }
    for (link, load) in scenario.links.iter().zip(loads) {
        problem.add_constraint(load, ComparisonOp::Le, link.capacity.pps(frame));
    }
    let failed = |cause: String| InputError::new(format!("cannot solve the scenario: {cause}"));
    let outcome = problem.solve().map_err(|error| failed(error.to_string()))?;
    let solution = outcome.into_solution().map_err(|_| failed("the solver stopped".into()))?;
    Ok(solution.objective())
}
