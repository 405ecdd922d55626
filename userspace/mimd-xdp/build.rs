//! Compiles the XDP programs, and generates the Rust types of their layouts.

use std::{env, error::Error, path::PathBuf, process::Command};

const SOURCES: &str = "../../xdp-prog";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={SOURCES}");
    println!("cargo::rerun-if-env-changed=CLANG");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let target = if env::var("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };
    // Debian keeps <asm/types.h> in a directory that clang does not search for BPF targets. Its name is not Rust's
    // for the architecture on ARM, x86, POWER and RISC-V, so the system's compiler is asked.
    let tuple = Command::new("cc").arg("-print-multiarch").output().map(|output| output.stdout);
    let multiarch =
        format!("-I/usr/include/{}", String::from_utf8(tuple.unwrap_or_default())?.trim());

    let plain =
        ["ack_counter", "member", "reflector", "sink"].map(|program| (program, "", "-UMIMD_FRAGS"));
    let jumbo =
        ["ack_counter", "member", "reflector"].map(|program| (program, "_frags", "-DMIMD_FRAGS"));
    for (program, variant, define) in plain.into_iter().chain(jumbo) {
        let status = Command::new(&clang)
            .args(["-target", target, "-O2", "-g", "-Wall", "-Wextra", "-Werror", &multiarch])
            // A later clang would choose instructions that older kernels lack.
            .arg("-mcpu=v1")
            // The programs read headers as structs and as checksum words.
            .args(["-fno-strict-aliasing", define, "-c", &format!("{SOURCES}/{program}.c"), "-o"])
            .arg(out.join(format!("{program}{variant}.o")))
            .status()
            .map_err(|error| format!("cannot run {clang}: {error}; run scripts/install-deps"))?;
        if !status.success() {
            return Err(format!("{clang} failed on {program}.c; is libbpf-dev installed?").into());
        }
    }

    bindgen::builder()
        .header(format!("{SOURCES}/wire.h"))
        .allowlist_item("(mimd|MIMD)_.*")
        .derive_default(true)
        .parse_callbacks(Box::new(PlainData))
        .generate()?
        .write_to_file(out.join("layout.rs"))?;
    Ok(())
}

/// Deriving `Pod` also proves that no layout has padding.
#[derive(Debug)]
struct PlainData;

impl bindgen::callbacks::ParseCallbacks for PlainData {
    fn add_derives(&self, _: &bindgen::callbacks::DeriveInfo<'_>) -> Vec<String> {
        vec!["bytemuck::Pod".into(), "bytemuck::Zeroable".into()]
    }
}
