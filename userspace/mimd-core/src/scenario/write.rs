//! A map, written as a scenario.

use std::collections::HashMap;

use crate::result::{RunResult, State};

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn link(name: &str, pps: f64) -> String {
    format!("[[link]]\nname = {}\ncapacity = \"{}pps\"\n", quoted(name), pps.round().max(1.0))
}

impl RunResult {
    /// Its map as a scenario in TOML, if it has one.
    pub fn scenario(&self) -> Option<String> {
        let map = self.map.as_ref()?;
        let mut tables = vec![format!(
            "# The links that trials filled, in {}. Change a capacity, and run 'mimd-xdp sim'.\n\
             # Links that never filled are not here, and may be what an upgrade meets next.\n{}",
            self.settings.frame_size.frames(),
            if map.complete { "" } else { "# The map was partial.\n" }
        )];
        let mut crossed: HashMap<&str, Vec<String>> = HashMap::new();
        for (number, found) in (1..).zip(&map.links) {
            let name = format!("link{number}");
            tables.push(link(&name, found.capacity_pps));
            found
                .targets
                .iter()
                .for_each(|target| crossed.entry(target).or_default().push(quoted(&name)));
        }
        for (number, target) in
            (1..).zip(&self.targets).filter(|(_, target)| target.state == State::Ok)
        {
            let mut links = crossed.remove(&*target.name).unwrap_or_default();
            links.dedup();
            if links.is_empty() {
                let (name, pps) = (
                    format!("unfilled{number}"),
                    target.alone_pps.unwrap_or(target.rates.delivered_pps),
                );
                tables.push(format!(
                    "# No trial filled a link of the next path. It carries this, or more.\n{}",
                    link(&name, pps)
                ));
                links.push(quoted(&name));
            }
            let keys = [
                Some(format!(
                    "[[path]]\nname = {}\nlinks = [{}]\n",
                    quoted(&target.name),
                    links.join(", ")
                )),
                (target.value != 1.0).then(|| format!("value = {:?}\n", target.value)),
                target.expect_pps.map(|pps| format!("expect = \"{pps}pps\"\n")),
                target.expect_alone_pps.map(|pps| format!("alone = \"{pps}pps\"\n")),
                target.max_pps.map(|pps| format!("max = \"{pps}pps\"\n")),
            ];
            tables.push(keys.into_iter().flatten().collect());
        }
        Some(tables.join("\n"))
    }
}
