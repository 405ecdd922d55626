//! Other projects' tools, as judges of what mimd-xdp writes.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{Namespace, Run, output_of, source};

fn assert_passes(command: &mut Command, input: &str) {
    let finished = Run::start(command, input).finish();
    assert_eq!(finished.status, Some(0), "{finished:?}");
}

/// The path of `promtool`, `prometheus` or `prometheus-node-exporter`.
pub fn prometheus(program: &str) -> PathBuf {
    Path::new(output_of(&mut Command::new(source("scripts/install-prometheus"))).trim())
        .join(program)
}

/// Has `promtool check metrics` read `text`.
pub fn assert_metrics(text: &str) {
    assert!(text.contains("mimd_xdp_"));
    assert_passes(Command::new(prometheus("promtool")).args(["check", "metrics"]), text);
}

/// Whether Python's jsonschema finds `json` valid by the published schema, and what it said.
pub fn validate(json: &str) -> (bool, String) {
    let finished = Run::start(
        Command::new("/usr/bin/jsonschema").arg(source("docs/result.schema.json")),
        json,
    )
    .finish();
    (finished.status == Some(0), finished.stderr)
}

/// Opens `page` in Chromium, inside `namespace`. Returns the document as it was parsed, and leaves
/// a screenshot and a print beside the page, with `.png` and `.pdf` for its extension.
pub fn open_in_chromium(namespace: &Namespace, page: &Path) -> String {
    let open = |action: &str| {
        let (profile, mut chromium) = (tempfile::tempdir().unwrap(), namespace.command("chromium"));
        chromium.args([
            "--headless",
            "--disable-gpu",
            "--no-first-run",
            "--disable-background-networking",
            "--window-size=900,2400",
        ]);
        // Chromium does not start as root with its sandbox.
        chromium.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        chromium.arg(format!("--user-data-dir={}", profile.path().display())).arg(action).arg(page);
        let finished = Run::start(&mut chromium, "").finish();
        assert_eq!(finished.status, Some(0), "{finished:?}");
        finished.stdout
    };
    for (action, extension, magic) in
        [("--screenshot", "png", b"\x89PNG"), ("--print-to-pdf", "pdf", b"%PDF")]
    {
        let path = page.with_extension(extension);
        open(&format!("{action}={}", path.display()));
        assert!(fs::read(path).unwrap().starts_with(magic));
    }
    open("--dump-dom")
}
