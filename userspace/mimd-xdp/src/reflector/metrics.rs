//! A reflector's Prometheus metrics, and the HTTP endpoint that serves them.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry, TEXT_FORMAT, TextEncoder};

/// So many clients are served at once, and each gets this long.
const CLIENTS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(2);
const LONGEST_REQUEST: usize = 8192;

#[derive(Clone)]
pub struct Metrics {
    registry: Registry,
    pub(super) flows: IntGauge,
    pub(super) most_flows: IntGauge,
    pub(super) packets: IntCounter,
    pub(super) sent: IntCounter,
    pub(super) drops: IntCounter,
    pub(super) replies: IntCounterVec,
}

impl Metrics {
    pub fn new() -> Result<Self> {
        let metrics = Self {
            registry: Registry::new_custom(Some("mimd_xdp_reflector".into()), None)?,
            flows: IntGauge::new("flows", "Flows that are open.")?,
            most_flows: IntGauge::new("max_flows", "The most flows that may be open.")?,
            packets: IntCounter::new(
                "received_packets_total",
                "Data packets counted, over all flows.",
            )?,
            sent: IntCounter::new(
                "sent_packets_total",
                "Data packets sent on orders, over all flows.",
            )?,
            drops: IntCounter::new(
                "dropped_packets_total",
                "Packets that its interface or its sockets dropped.",
            )?,
            replies: IntCounterVec::new(
                Opts::new("handshake_replies_total", "Replies to handshakes, by what they said."),
                &["reply"],
            )?,
        };
        metrics.registry.register(Box::new(metrics.flows.clone()))?;
        metrics.registry.register(Box::new(metrics.most_flows.clone()))?;
        metrics.registry.register(Box::new(metrics.packets.clone()))?;
        metrics.registry.register(Box::new(metrics.sent.clone()))?;
        metrics.registry.register(Box::new(metrics.drops.clone()))?;
        metrics.registry.register(Box::new(metrics.replies.clone()))?;
        Ok(metrics)
    }

    /// Serves `/metrics` at `address` for as long as the process lives.
    pub fn serve(&self, address: SocketAddr) -> Result<()> {
        let listener = TcpListener::bind(address).with_context(|| {
            format!("cannot serve metrics at {address}; choose another --metrics")
        })?;
        for _ in 0..CLIENTS {
            let (listener, registry) = (listener.try_clone()?, self.registry.clone());
            thread::Builder::new().name("metrics".into()).spawn(move || {
                for client in listener.incoming() {
                    if let Err(error) = client.and_then(|client| answer(client, &registry)) {
                        log::debug!("cannot serve metrics: {error}");
                        // A lack of descriptors would fail again at once.
                        thread::sleep(Duration::from_millis(10));
                    }
                }
            })?;
        }
        Ok(())
    }
}

fn answer(mut client: TcpStream, registry: &Registry) -> io::Result<()> {
    let (deadline, mut bytes, mut len) = (Instant::now() + PATIENCE, [0; LONGEST_REQUEST], 0);
    let (status, body) = loop {
        // A timeout of zero is an error, which ends a client that is out of time.
        client.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let read = client.read(&mut bytes[len..])?;
        len += read;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        let parsed = request.parse(&bytes[..len]);
        match (parsed, request.method, request.path.and_then(|path| path.split('?').next())) {
            (Ok(httparse::Status::Partial), ..) if read > 0 => {}
            (Ok(httparse::Status::Complete(_)), Some("GET"), Some("/metrics")) => {
                break (
                    "200 OK",
                    TextEncoder::new()
                        .encode_to_string(&registry.gather())
                        .map_err(io::Error::other)?,
                );
            }
            (Ok(httparse::Status::Complete(_)), ..) => {
                break ("404 Not Found", "Try GET /metrics\n".into());
            }
            _ => break ("400 Bad Request", String::new()),
        }
    };
    client.set_write_timeout(Some(PATIENCE))?;
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {TEXT_FORMAT}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    client.write_all((head + &body).as_bytes())
}
