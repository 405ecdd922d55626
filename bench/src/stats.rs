//! Repeated runs, and their spread.

/// The figures of one case.
pub struct Sample(Vec<f64>);

impl Sample {
    pub fn median(&self) -> f64 {
        self.0[(self.0.len() - 1) / 2].midpoint(self.0[self.0.len() / 2])
    }

    /// "median (lowest to highest)"
    pub fn spread(&self, decimals: usize) -> String {
        let (median, lowest, highest) = (self.median(), self.0[0], self.0[self.0.len() - 1]);
        format!("{median:.decimals$} ({lowest:.decimals$} to {highest:.decimals$})")
    }
}

impl FromIterator<f64> for Sample {
    fn from_iter<I: IntoIterator<Item = f64>>(figures: I) -> Self {
        let mut sorted: Vec<f64> = figures.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        Self(sorted)
    }
}

/// Measures every case once, `runs` times over, so that a slow minute hits all cases alike.
pub fn interleave<C, T>(cases: &[C], runs: u16, mut measure: impl FnMut(&C) -> T) -> Vec<Vec<T>> {
    let mut results: Vec<Vec<T>> = cases.iter().map(|_| Vec::new()).collect();
    for run in 1..=runs {
        eprintln!("run {run} of {runs}");
        cases.iter().zip(&mut results).for_each(|(case, results)| results.push(measure(case)));
    }
    results
}

/// Run by run, so that both sides of a ratio met the same machine.
pub fn ratio(over: &[f64], under: &[f64]) -> Sample {
    over.iter().zip(under).map(|(over, under)| over / under).collect()
}

pub fn heading(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}
