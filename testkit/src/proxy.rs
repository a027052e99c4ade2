//! A TCP proxy on each link between two nodes, which delays, thins, stalls or cuts either direction.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{self, Runtime};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

use crate::Ports;

const CHUNK_BYTES: usize = 64 << 10;
const CHUNKS_IN_FLIGHT: usize = 1024;
/// What a lost packet costs a stream: Linux's shortest retransmission timeout.
const RETRANSMISSION: Duration = Duration::from_millis(200);

/// What happens to the bytes that go from one node to another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    /// Added to every byte's journey.
    pub delay: Duration,
    /// The share of packets that is lost. At 100 nothing arrives, and connections stay open.
    pub loss_percent: u32,
    /// The most that passes in a second, if there is a limit.
    pub bytes_per_second: Option<u32>,
}

impl Condition {
    /// A link that does nothing but delay.
    pub fn delayed(delay: Duration) -> Self {
        Self { delay, ..Self::default() }
    }
}

/// Links between nodes, which are known by their positions. Dropping it closes them.
#[derive(Debug)]
pub struct Proxy {
    // Dropped before the ports are given up.
    _runtime: Runtime,
    ports: Ports,
    host: IpAddr,
    nodes: usize,
    conditions: BTreeMap<(usize, usize), watch::Sender<Condition>>,
}

impl Proxy {
    /// Listens on one port for each ordered pair of the nodes that listen on `targets`.
    pub fn start(targets: &[SocketAddr]) -> io::Result<Self> {
        Self::start_at(Ipv4Addr::LOCALHOST.into(), targets)
    }

    /// The same at another of this machine's addresses.
    pub(crate) fn start_at(host: IpAddr, targets: &[SocketAddr]) -> io::Result<Self> {
        let nodes = targets.len();
        let ports = Ports::reserve(nodes * nodes);
        let runtime =
            runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let conditions: BTreeMap<_, _> =
            links(nodes).map(|link| (link, watch::Sender::default())).collect();
        for (from, to) in links(nodes) {
            let port = ports.address(from * nodes + to).port();
            let listener = runtime.block_on(TcpListener::bind((host, port)))?;
            let ways = [(from, to), (to, from)].map(|link| conditions[&link].subscribe());
            runtime.spawn(accept(listener, targets[to], ways));
        }
        Ok(Self { _runtime: runtime, ports, host, nodes, conditions })
    }

    /// Every ordered pair of different nodes.
    pub fn links(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        links(self.nodes)
    }

    /// Where `from` must dial to reach `to`.
    pub fn address(&self, from: usize, to: usize) -> SocketAddr {
        SocketAddr::new(self.host, self.ports.address(from * self.nodes + to).port())
    }

    /// Sets what happens to bytes from `from` to `to`, whichever of them dialled.
    pub fn set(&self, from: usize, to: usize, condition: Condition) {
        self.conditions[&(from, to)].send_replace(condition);
    }
}

fn links(nodes: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..nodes).flat_map(move |from| (0..nodes).map(move |to| (from, to))).filter(|(a, b)| a != b)
}

type Way = watch::Receiver<Condition>;

async fn accept(listener: TcpListener, target: SocketAddr, ways: [Way; 2]) {
    loop {
        match listener.accept().await {
            Ok((dialler, _)) => drop(tokio::spawn(join(dialler, target, ways.clone()))),
            Err(_) => sleep(RETRANSMISSION).await,
        }
    }
}

async fn join(dialler: TcpStream, target: SocketAddr, [out, back]: [Way; 2]) -> io::Result<()> {
    let listener = TcpStream::connect(target).await?;
    dialler.set_nodelay(true)?;
    listener.set_nodelay(true)?;
    let (dialler, listener) = (dialler.into_split(), listener.into_split());
    tokio::select! {
        ended = carry(dialler.0, listener.1, out) => ended,
        ended = carry(listener.0, dialler.1, back) => ended,
    }
}

/// Carries one direction until its end, which travels like any byte.
async fn carry(mut source: OwnedReadHalf, mut sink: OwnedWriteHalf, way: Way) -> io::Result<()> {
    let (sender, mut receiver) = mpsc::channel(CHUNKS_IN_FLIGHT);
    let mut gate = way.clone();
    let read = async move {
        let mut buffer = vec![0; CHUNK_BYTES];
        loop {
            let length = source.read(&mut buffer).await.unwrap_or(0);
            let Condition { delay, loss_percent, .. } = *way.borrow();
            let is_lost = loss_percent < 100 && rand::random_ratio(loss_percent, 100);
            let due = Instant::now() + delay + RETRANSMISSION * u32::from(is_lost);
            if sender.send((due, buffer[..length].to_vec())).await.is_err() || length == 0 {
                return Ok(());
            }
        }
    };
    let write = async move {
        while let Some((due, chunk)) = receiver.recv().await {
            // Even a sleep of no length would wait for the timer's next millisecond.
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let open = gate.wait_for(|way| way.loss_percent < 100).await.map(|way| *way);
            if let Some(rate) = open.map_err(io::Error::other)?.bytes_per_second {
                sleep(Duration::from_secs(chunk.len() as u64) / rate).await;
            }
            sink.write_all(&chunk).await?;
        }
        Ok(())
    };
    tokio::try_join!(read, write).map(drop)
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};
    use std::time::Instant;

    use super::*;
    use crate::PATIENCE;

    #[test]
    fn delays_and_cuts_each_direction_by_itself() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy::start(&[listener.local_addr().unwrap(); 2]).unwrap();
        let delay = Duration::from_millis(50);
        proxy.set(0, 1, Condition::delayed(delay));
        proxy.set(1, 0, Condition { loss_percent: 100, ..Condition::default() });
        let mut dialler = TcpStream::connect(proxy.address(0, 1)).unwrap();
        let (mut accepted, _) = listener.accept().unwrap();
        let (mut word, started) = ([0; 4], Instant::now());

        accepted.write_all(b"back").unwrap();
        dialler.write_all(b"out!").unwrap();
        accepted.read_exact(&mut word).unwrap();
        assert!(&word == b"out!" && started.elapsed() >= delay);
        dialler.set_read_timeout(Some(delay)).unwrap();
        assert!(dialler.read(&mut word).is_err());

        proxy.set(1, 0, Condition::default());
        dialler.set_read_timeout(Some(PATIENCE)).unwrap();
        dialler.read_exact(&mut word).unwrap();
        assert_eq!(&word, b"back");
    }
}
