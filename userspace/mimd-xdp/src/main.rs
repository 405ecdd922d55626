//! The `mimd-xdp` command.

fn main() -> std::process::ExitCode {
    mimd_xdp::main()
}
