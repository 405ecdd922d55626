//! The options that say what becomes of a result.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result};
use clap::Args;

use super::values::parse_fraction;
use crate::{
    exit::bad_usage,
    view::{Destinations, check_label_key},
};

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Print the result as JSON, and nothing else, on standard output
    #[arg(short = 'J', long)]
    pub json: bool,
    /// Print a line of JSON each second, and the result as the last
    #[arg(long, conflicts_with = "json")]
    pub jsonl: bool,
    /// Print plain lines even on a terminal, in place of the live view
    #[arg(long)]
    pub plain: bool,
    /// Save the result as JSON; in a directory, under a name of its own
    #[arg(long, value_name = "FILE|DIR/")]
    pub output: Option<PathBuf>,
    /// Save it as one web page
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Save one row for each target as CSV
    #[arg(long, value_name = "FILE")]
    pub csv: Option<PathBuf>,
    /// Save it as Prometheus metrics, for a textfile collector
    #[arg(long, value_name = "FILE")]
    pub prometheus: Option<PathBuf>,
    /// Mark the result in JSON, CSV and Prometheus, such as site=north; once for each key
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_label)]
    label: Vec<(String, String)>,
    /// Compare with the median of earlier results, and end with status 6 if something has fallen
    #[arg(long, value_name = "FILE|DIR")]
    pub baseline: Option<PathBuf>,
    /// How far a figure may fall under its baseline
    #[arg(long, value_name = "SHARE", default_value = "20%", requires = "baseline", value_parser = parse_fraction)]
    pub tolerance: f64,
}

fn parse_label(text: &str) -> Result<(String, String)> {
    let (key, value) = text.split_once('=').context("write it like site=north")?;
    check_label_key(key)?;
    anyhow::ensure!(!value.is_empty(), "give the key a value, such as {key}=north");
    Ok((key.into(), value.into()))
}

impl OutputArgs {
    pub fn destinations(&self) -> Destinations {
        let Self { json, jsonl, plain, output, html, csv, prometheus, .. } = self.clone();
        Destinations { json, jsonl, plain, output, html, csv, prometheus, scenario: None }
    }

    pub fn labels(&self) -> Result<BTreeMap<String, String>> {
        let mut labels = BTreeMap::new();
        for (key, value) in &self.label {
            if labels.insert(key.clone(), value.clone()).is_some_and(|other| other != *value) {
                bad_usage!("--label gives '{key}' two values; give one");
            }
        }
        Ok(labels)
    }
}
