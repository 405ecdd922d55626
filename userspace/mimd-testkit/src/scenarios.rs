//! Scenarios that tests and benchmarks share.

use std::{env, fs, path::PathBuf};

use mimd_core::units::Rate;

/// Two links of 15 kpps, with one path over each and one over both. The optimum is 30 kpps.
pub const PARKING_LOT: &str = include_str!("../../../scenarios/parking-lot.toml");

/// A scenario with a known optimum.
#[derive(Debug)]
pub struct Reference {
    /// The file's name without `.toml`.
    pub name: String,
    /// The file's text.
    pub toml: String,
    /// In value a second.
    pub optimum: f64,
}

impl Reference {
    /// Whether one core can forward it.
    pub fn fits_lab(&self) -> bool {
        self.optimum <= 50_000.0
    }

    /// The same network with half of each capacity, which a core forwards even while its host is busy.
    pub fn halved(&self) -> Self {
        let halve = |line: &str| match line.strip_prefix("capacity = ") {
            Some(rate) => {
                let rate: Rate = rate.trim_matches('"').parse().unwrap();
                format!("capacity = '{}pps'\n", rate.pps(Default::default()) / 2.0)
            }
            None => format!("{line}\n"),
        };
        Self {
            name: self.name.clone(),
            toml: self.toml.lines().map(halve).collect(),
            optimum: self.optimum / 2.0,
        }
    }
}

/// Those of `scenarios/`, or of the directory that `MIMD_XDP_SCENARIOS` names.
pub fn reference_scenarios() -> Vec<Reference> {
    let own = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scenarios");
    let directory = PathBuf::from(env::var("MIMD_XDP_SCENARIOS").unwrap_or(own.into()));
    let table = fs::read_to_string(directory.join("optima.tsv")).unwrap();
    let reference = |row: &str| {
        let (name, optimum) = row.split_once('\t').unwrap();
        let toml = fs::read_to_string(directory.join(format!("{name}.toml"))).unwrap();
        Reference { name: name.to_owned(), toml, optimum: optimum.parse().unwrap() }
    };
    let references: Vec<Reference> = table.lines().skip(1).map(reference).collect();
    assert!(references.iter().any(Reference::fits_lab));
    references
}

/// A scenario of one link, with one path for each entry of `paths`, which holds its settings. Text
/// that is appended belongs to the link.
pub fn one_link(capacity: &str, paths: &[&str]) -> String {
    let path = |(index, settings): (usize, &&str)| {
        format!("[[path]]\nname = 'p{index}'\nlinks = ['link']\n{settings}\n")
    };
    let paths: String = paths.iter().enumerate().map(path).collect();
    format!("{paths}[[link]]\nname = 'link'\ncapacity = '{capacity}'\n")
}

/// Adds `setting` to the first link of `toml`.
pub fn with_first_link(toml: &str, setting: &str) -> String {
    toml.replacen("[[link]]", &format!("[[link]]\n{setting}"), 1)
}

/// Adds `settings` to every link of `toml`.
pub fn with_every_link(toml: &str, settings: &str) -> String {
    toml.replace("[[link]]", &format!("[[link]]\n{settings}"))
}

/// The parking lot with extreme queues and round trips.
pub fn hard_cases() -> [(&'static str, String); 4] {
    let queues = |queue: &str| with_every_link(PARKING_LOT, &format!("queue = {queue}"));
    let delays = |delays: [u32; 3]| {
        let with = |toml: String, (name, delay): (&str, u32)| {
            toml.replace(&format!("\"{name}\""), &format!("'{name}'\ndelay = '{delay}ms'"))
        };
        ["long", "left", "right"].into_iter().zip(delays).fold(PARKING_LOT.to_owned(), with)
    };
    [
        ("16-packet queues", queues("16")),
        ("100 ms queues", queues("'100ms'")),
        ("Long path 1 ms, short paths 100 ms", delays([1, 100, 100])),
        ("Long path 100 ms, short paths 1 ms and 100 ms", delays([100, 1, 100])),
    ]
}
