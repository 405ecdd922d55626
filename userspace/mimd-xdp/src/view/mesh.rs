//! The rows and the matrix of a mesh, which the terminal and the web page share. Users' text in them is printable.

use std::collections::{HashMap, HashSet};

use mimd_core::{
    input::printable,
    result::{Finding, HostResult, MapLink, RunResult, State, Verdict},
    units::format_rate,
};

use super::words::{Grid, percent, state, verdict_word};

/// The hosts, those that stand out first.
pub(super) fn hosts(result: &RunResult) -> Grid {
    let slow = result.findings.iter().filter(|finding| finding.kind == Finding::SLOW_HOST);
    let slow: HashMap<&String, usize> = slow.flat_map(|finding| &finding.hosts).zip(0..).collect();
    let mut hosts = Vec::from_iter(&result.hosts);
    hosts.sort_by_key(|host| {
        let rank = slow.get(&host.name).copied().unwrap_or(usize::MAX);
        (host.state == State::Ok, rank, host.verdict != Some(Verdict::NotMet))
    });
    let is_judged = result.hosts.iter().any(|host| host.verdict.is_some());
    let rate = |bps: Option<f64>, upper: Option<f64>| {
        let rate = |bps| {
            format!(
                "{}{}",
                if upper.is_some() { "" } else { "at least " },
                format_rate(bps, "bit/s")
            )
        };
        bps.map_or("-".into(), rate)
    };
    let row = |host: &HostResult| {
        let state = if slow.contains_key(&host.name) { "slow" } else { state(host.state) };
        let verdict = is_judged.then(|| host.verdict.map_or("-", verdict_word).into());
        let rates = [
            rate(host.out_bps, host.out_upper_bound_pps),
            rate(host.in_bps, host.in_upper_bound_pps),
        ];
        [printable(&host.name), state.into()].into_iter().chain(verdict).chain(rates).collect()
    };
    Grid {
        headings: match is_judged {
            true => &["Host", "State", "Verdict", "Port out", "Port in"],
            false => &["Host", "State", "Port out", "Port in"],
        },
        words: 2 + usize::from(is_judged),
        rows: hosts.into_iter().map(row).collect(),
    }
}

/// The links of the map that are no host's port, each with its name.
pub(super) fn trunks(result: &RunResult) -> impl Iterator<Item = (&MapLink, &str)> {
    let links = result.map.iter().flat_map(|map| &map.links);
    links.filter_map(|link| Some((link, &*link.ends.as_ref().filter(|ends| !ends.is_port)?.name)))
}

pub(super) fn links(result: &RunResult) -> Grid {
    let row = |(link, name): (&MapLink, &str)| {
        vec![
            printable(name.strip_prefix("the link ").unwrap_or(name)),
            if link.full { "full" } else { "has room" }.into(),
            format_rate(link.capacity_bps, "bit/s"),
            link.targets.len().to_string(),
            percent(Some(link.load_pps / link.capacity_pps)),
        ]
    };
    Grid {
        headings: &["Shared link", "State", "Capacity", "Paths", "Used"],
        words: 2,
        rows: trunks(result).map(row).collect(),
    }
}

/// What each path delivered while all were loaded.
pub(super) struct Matrix {
    /// Hosts on the same side of every trunk stand together.
    pub(super) senders: Vec<String>,
    pub(super) receivers: Vec<String>,
    /// The row, the column and the bits a second of each path. One that was not measured has none.
    pub(super) cells: Vec<(usize, usize, Option<f64>)>,
    pub(super) most_bps: f64,
}

impl Matrix {
    pub(super) fn of(result: &RunResult) -> Self {
        // A trunk's far side is its hosts' partners, which may be only some of those beyond it.
        let ends = trunks(result).filter_map(|(link, _)| link.ends.as_ref());
        let mut racks = Vec::from_iter(
            ends.map(|ends| if ends.from.len() <= ends.to.len() { &ends.from } else { &ends.to }),
        );
        racks.sort_by_key(|rack| std::cmp::Reverse(rack.len()));
        let places: HashMap<&String, usize> =
            result.hosts.iter().map(|host| &host.name).zip(0..).collect();
        let first_of =
            |rack: &&Vec<String>| rack.iter().filter_map(|name| places.get(name).copied()).min();
        let mut hosts = Vec::from_iter(result.hosts.iter().map(|host| &host.name));
        hosts.sort_by_cached_key(|&name| {
            let own = racks.iter().filter(|rack| rack.contains(name)).filter_map(first_of);
            Vec::from_iter(own.chain([places[name]]))
        });
        let paths = || {
            result
                .targets
                .iter()
                .filter_map(|path| Some((path.from.as_ref()?, path.to.as_ref()?, path)))
        };
        let among = |names: HashSet<&String>| -> HashMap<&String, usize> {
            hosts.iter().copied().filter(|name| names.contains(name)).zip(0..).collect()
        };
        let (rows, columns) =
            (among(paths().map(|own| own.0).collect()), among(paths().map(|own| own.1).collect()));
        let cells = Vec::from_iter(paths().filter_map(|(from, to, path)| {
            Some((
                *rows.get(from)?,
                *columns.get(to)?,
                (path.state == State::Ok).then_some(path.rates.delivered_bps),
            ))
        }));
        let names = |own: &HashMap<&String, usize>| {
            hosts
                .iter()
                .filter(|&name| own.contains_key(name))
                .map(|name| printable(name))
                .collect()
        };
        let most_bps = cells.iter().filter_map(|cell| cell.2).fold(0.0, f64::max);
        Self { senders: names(&rows), receivers: names(&columns), cells, most_bps }
    }

    /// The unit in which its figures are short, and its bits a second.
    pub(super) fn unit(&self) -> (&'static str, f64) {
        let units = [("Gbit/s", 1e9), ("Mbit/s", 1e6)];
        units.into_iter().find(|unit| self.most_bps >= unit.1).unwrap_or(("kbit/s", 1e3))
    }

    /// A cell's figure in that unit.
    pub(super) fn figure(&self, bps: Option<f64>) -> String {
        let unit = self.unit().1;
        let decimals =
            [100.0, 10.0].into_iter().filter(|&limit| self.most_bps / unit < limit).count();
        bps.map_or("x".into(), |bps| format!("{:.decimals$}", bps / unit))
    }
}
