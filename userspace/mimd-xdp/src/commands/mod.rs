//! One module for each thing that the command does.

mod archive;
mod both_ways;
mod demo;
mod doctor;
mod ending;
mod generate;
mod history;
mod input;
mod measure;
mod mesh;
mod names;
mod reflect;
mod report;
mod run;
mod sim;
mod targets;

use crate::{
    cli::{Cli, Command},
    exit::{self, Exit},
    view,
};

pub fn run(cli: Cli) -> Exit {
    let (outcome, output) = match &cli.command {
        None => (measure::run(&cli.measure), Some(&cli.measure.run.output)),
        Some(Command::Reflect(args)) => (reflect::run(args), None),
        Some(Command::Mesh(args)) => (mesh::run(args), Some(&args.measure.run.output)),
        Some(Command::Demo(args)) => (demo::run(args), Some(&args.run.output)),
        Some(Command::Doctor(args)) => (doctor::run(args), None),
        Some(Command::Generate(args)) => (generate::run(args.what), None),
        Some(Command::History(args)) => (history::run(args), None),
        Some(Command::Report(args)) => (report::run(args), Some(&args.output)),
        Some(Command::Sim(args)) => (sim::run(args), Some(&args.run.output)),
    };
    outcome.unwrap_or_else(|error| {
        let status = exit::report(&error);
        // The last good figures must not stand for a run that gave none.
        if let Some((args, file)) = output.and_then(|args| Some((args, args.prometheus.as_ref()?)))
            && let Ok(labels) = args.labels()
            && let Err(error) = view::save_failure(file, &labels, status)
        {
            log::debug!("{error:#}");
        }
        status
    })
}
