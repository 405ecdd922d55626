//! Several sockets on one port.

use std::io;

use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_MOD, BPF_RET,
    BPF_W,
};
use nix::sys::socket::{setsockopt, sockopt};

use super::Port;
use crate::wire::layout::{MIMD_DATA, MIMD_ID_MASK, MIMD_POLL};

impl Port {
    /// One socket for handshakes and echoes, then `load` more. Data and polls go to those by their
    /// slot, so that a flow stays in order and a flood of handshakes fills no buffer of the load.
    pub fn bind_shared(device: Option<&str>, number: u16, load: u32) -> io::Result<Vec<Self>> {
        // A shared socket would silently join those of another reflector.
        drop(Self::bind(device, number)?);
        let ports: Vec<Self> = (0..=load)
            .map(|_| Self::open(device, None, number, true))
            .collect::<io::Result<_>>()?;
        let step =
            |code: u32, k: u32, jt: u8| libc::sock_filter { code: code as u16, jt, jf: 0, k };
        let mut steps = [
            step(BPF_LD | BPF_B | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ | BPF_K, MIMD_DATA, 2),
            step(BPF_JMP | BPF_JEQ | BPF_K, MIMD_POLL, 1),
            step(BPF_RET | BPF_K, 0, 0),
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_ALU | libc::BPF_AND | BPF_K, MIMD_ID_MASK, 0),
            step(BPF_ALU | BPF_MOD | BPF_K, load, 0),
            step(BPF_ALU | BPF_ADD | BPF_K, 1, 0),
            step(BPF_RET | BPF_A, 0, 0),
        ];
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        setsockopt(&ports[0].socket, sockopt::AttachReusePortCbpf, &program)?;
        Ok(ports)
    }
}
