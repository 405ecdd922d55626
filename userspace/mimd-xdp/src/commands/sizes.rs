//! Runs once, or once for each frame size of a sweep.

use anyhow::Result;
use mimd_core::{plan::Settings, result::RunResult, saved::Saved, units::FrameSize};

use crate::{cli::RunArgs, exit::Exit, sender::Needs, signals::Signals, view::Output};

/// RFC 2544, section 9.1.
const ETHERNET_SIZES: [u32; 7] = [64, 128, 256, 512, 1024, 1280, 1518];

/// The frame sizes that `args` ask for, each with room for the headers that the targets need.
pub(super) fn choose(args: &RunArgs, needs: &Needs) -> Result<Vec<FrameSize>> {
    match args.sweep.as_deref() {
        None => Ok(vec![needs.fit(args.settings().frame_size)?]),
        // The smallest of the usual sizes gives way, as that of IMIX does.
        Some([]) => ETHERNET_SIZES
            .into_iter()
            .map(|size| Ok(needs.fit(size.try_into()?).unwrap_or(needs.least)))
            .collect(),
        Some(sizes) => sizes.iter().map(|&size| needs.fit(size)).collect(),
    }
}

/// Has `run` make a result, and perhaps a fault, for each of `sizes`, and delivers them. A signal or
/// a fault ends a sweep with what it has.
pub(super) fn run_each(
    args: &RunArgs,
    sizes: &[FrameSize],
    mut run: impl FnMut(Settings, &Signals) -> Result<(RunResult, Option<anyhow::Error>)>,
) -> Result<Exit> {
    let (output, signals) = (Output::prepare(&args.output)?, Signals::catch()?);
    let (mut results, mut fault, mut settings) = (Vec::new(), None, args.settings());
    for &size in sizes {
        settings.frame_size = size;
        match run(settings, &signals) {
            Ok((result, cause)) => {
                results.push(result);
                fault = cause;
            }
            Err(error) if results.is_empty() => return Err(error),
            Err(error) => fault = Some(error),
        }
        if fault.is_some() || signals.received().is_some() {
            break;
        }
    }
    let saved = if args.sweep.is_some() {
        Saved::sweep(results, sizes)
    } else {
        Saved::Run(results.remove(0).into())
    };
    super::conclude(&saved, fault, &output, &signals)
}
