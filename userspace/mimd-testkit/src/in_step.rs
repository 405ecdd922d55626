//! Two full links of the same speed, which run in step unless something shifts them.

use std::path::Path;

use crate::{Network, PARKING_LOT, number};

/// What the parking lot's long path loses at its second link, over what the other path there does,
/// in a run of `program` with further `options`. Fair loss is 1.
pub fn loss_at_a_link_in_step(program: &Path, options: &str) -> f64 {
    let rates = [("long", "5kpps"), ("left", "11.7kpps"), ("right", "12.2kpps")];
    let capped = |toml: String, (name, rate): (&str, &str)| {
        toml.replace(&format!("\"{name}\""), &format!("'{name}'\nmax = '{rate}'"))
    };
    let toml = rates.into_iter().fold(PARKING_LOT.to_owned(), capped);
    let options = format!("--epsilon 0.5 --beta 0.9 --duration 3s {options}");
    let network = Network::scenario(program, &toml, 1518);
    let result = network.send(&options).result();
    let passed = [0, 1, 2].map(|target| {
        let of = |key: &str| number(&result, &format!("/targets/{target}/packets/{key}"));
        of("delivered") / of("sent")
    });
    (1.0 - passed[0] / passed[1]) / (1.0 - passed[2])
}
