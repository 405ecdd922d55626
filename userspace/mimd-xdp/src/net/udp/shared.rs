//! Several sockets on one port.

use std::{io, sync::Arc};

use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_MOD, BPF_RET,
    BPF_W,
};
use nix::sys::socket::{setsockopt, sockopt};

use super::Port;
use crate::wire::layout::{MIMD_DATA, MIMD_ID_MASK, MIMD_ORDER, MIMD_POLL};

/// A reflector's port. Each kind of datagram has its own sockets, so that a flood of handshakes fills no other buffer.
pub struct SharedPort {
    /// Also for echoes, and for all that the reflector sends.
    pub handshakes: Arc<Port>,
    pub orders: Port,
    /// Data and polls go to these by their slot, so that a flow stays in order.
    pub load: Vec<Port>,
}

impl SharedPort {
    /// With so many sockets for `load`.
    pub fn bind(device: Option<&str>, number: u16, load: u32) -> io::Result<Self> {
        // A shared socket would silently join those of another reflector.
        drop(Port::bind(device, number)?);
        let open = || Port::open(device, None, number, true);
        let port = Self {
            handshakes: open()?.into(),
            orders: open()?,
            load: (0..load).map(|_| open()).collect::<io::Result<_>>()?,
        };
        let step =
            |code: u32, k: u32, jt: u8| libc::sock_filter { code: code as u16, jt, jf: 0, k };
        let mut steps = [
            step(BPF_LD | BPF_B | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ | BPF_K, MIMD_DATA, 4),
            step(BPF_JMP | BPF_JEQ | BPF_K, MIMD_POLL, 3),
            step(BPF_JMP | BPF_JEQ | BPF_K, MIMD_ORDER, 1),
            step(BPF_RET | BPF_K, 0, 0),
            step(BPF_RET | BPF_K, 1, 0),
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_ALU | libc::BPF_AND | BPF_K, MIMD_ID_MASK, 0),
            step(BPF_ALU | BPF_MOD | BPF_K, load.max(1), 0),
            step(BPF_ALU | BPF_ADD | BPF_K, if load > 0 { 2 } else { 0 }, 0),
            step(BPF_RET | BPF_A, 0, 0),
        ];
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        setsockopt(&port.handshakes.socket, sockopt::AttachReusePortCbpf, &program)?;
        Ok(port)
    }

    pub fn sockets(&self) -> impl Iterator<Item = &Port> {
        [&self.handshakes, &self.orders].into_iter().chain(&self.load)
    }
}

#[cfg(test)]
mod tests {
    use std::{net::UdpSocket, time::Duration};

    use super::*;
    use crate::{net::udp, wire::layout::MIMD_HELLO};

    #[test]
    fn an_order_waits_behind_no_handshake_and_no_load() {
        for load in [0, 2] {
            let number = Port::bind(None, 0).unwrap().number();
            let port = SharedPort::bind(Some("lo"), number, load).unwrap();
            let asker = UdpSocket::bind("127.0.0.1:0").unwrap();
            for kind in [MIMD_HELLO, MIMD_DATA, MIMD_HELLO, MIMD_ORDER] {
                asker.send_to(&[kind as u8, 0, 0, 1], ("127.0.0.1", number)).unwrap();
            }
            udp::readable(&[&port.orders], Duration::from_secs(5)).unwrap();
            let waiting = Vec::from_iter(port.sockets().map(|socket| socket.receive().len()));
            assert_eq!(waiting, if load == 0 { vec![3, 1] } else { vec![2, 1, 0, 1] });
        }
    }
}
