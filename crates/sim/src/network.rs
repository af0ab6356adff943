//! A network that delays, loses, repeats and reorders, and that can be cut one way or both.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quorate_model::ServerId;
use quorate_replication::message::{Header, Lane, Message};
use quorate_replication::{Peers, Server};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::dice::Dice;

/// What each response counts for in its sender's backlog, until it arrives.
pub(crate) const RESPONSE_BYTES: usize = 4000;
/// A connection breaks with this many times its bound under way, as a real one does. Only slow
/// deliveries can bring that about, since real responses are seldom as large as they count here.
const OVERRUN_FACTOR: usize = 8;

/// Each is "one message in so many". Zero is never.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub loss: u64,
    pub repeat: u64,
    /// Held up for long enough to outlast a purge or a rebuild.
    pub straggle: u64,
}

/// A message on its way.
#[derive(Clone)]
pub struct Packet {
    pub from: ServerId,
    pub to: ServerId,
    pub lane: Lane,
    pub message: Message,
    header: Header,
}

type Rule = Box<dyn Fn(&Packet) -> bool + Send>;

pub struct Network {
    dice: Dice,
    usual_delay: Duration,
    most_responses: usize,
    began: Instant,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    running: BTreeMap<ServerId, Arc<Server>>,
    cut: BTreeSet<(ServerId, ServerId)>,
    weather: Weather,
    holding: Option<Rule>,
    held: Vec<Packet>,
    /// The responses under way, by sender, receiver and lane.
    backlogs: BTreeMap<(ServerId, ServerId, u8), usize>,
    trace: u64,
    /// By sender.
    sent: BTreeMap<ServerId, u64>,
}

impl Network {
    pub(crate) fn new(dice: Dice, usual_delay: Duration, backlog_bytes: usize) -> Arc<Self> {
        let most_responses = OVERRUN_FACTOR * backlog_bytes / RESPONSE_BYTES;
        Arc::new(Self {
            dice,
            usual_delay,
            most_responses,
            began: Instant::now(),
            state: Mutex::default(),
        })
    }

    pub(crate) fn plug(&self, id: ServerId, server: Option<Arc<Server>>) {
        let mut state = self.state.lock();
        match server {
            Some(server) => state.running.insert(id, server),
            None => state.running.remove(&id),
        };
    }

    /// Loses everything from one server to another.
    pub fn cut(&self, from: ServerId, to: ServerId) {
        self.state.lock().cut.insert((from, to));
    }

    /// Cuts both ways between a server and each of the others.
    pub fn isolate(&self, server: ServerId, others: impl Iterator<Item = ServerId>) {
        self.state.lock().cut.extend(others.flat_map(|other| [(server, other), (other, server)]));
    }

    pub fn mend(&self) {
        self.state.lock().cut.clear();
    }

    pub fn set_weather(&self, weather: Weather) {
        self.state.lock().weather = weather;
    }

    /// Keeps back the messages that match, from now until another rule replaces this one.
    pub fn hold(&self, rule: impl Fn(&Packet) -> bool + Send + 'static) {
        self.state.lock().holding = Some(Box::new(rule));
    }

    /// Delivers the held messages that match, and says how many there were.
    pub fn release(&self, rule: impl Fn(&Packet) -> bool) -> usize {
        let released: Vec<Packet> =
            self.state.lock().held.extract_if(.., |packet| rule(packet)).collect();
        released.into_iter().map(|packet| self.deliver(packet)).count()
    }

    /// How many messages each server has sent since the last call.
    pub fn take_counts(&self) -> BTreeMap<ServerId, u64> {
        std::mem::take(&mut self.state.lock().sent)
    }

    /// Adds an event to the run's trace.
    pub(crate) fn note(&self, event: &[u8]) {
        let mut state = self.state.lock();
        state.trace =
            xxh3_64_with_seed(event, state.trace ^ self.began.elapsed().as_micros() as u64);
    }

    pub(crate) fn trace(&self) -> u64 {
        self.state.lock().trace
    }

    fn carry(self: &Arc<Self>, packet: Packet) {
        let mut state = self.state.lock();
        *state.sent.entry(packet.from).or_default() += 1;
        if state.holding.as_ref().is_some_and(|rule| rule(&packet)) {
            return state.held.push(packet);
        }
        let Weather { loss, repeat, straggle } = state.weather;
        if state.cut.contains(&(packet.from, packet.to)) || self.dice.one_in(loss) {
            return;
        }
        let (route, counts) =
            ((packet.from, packet.to, packet.lane as u8), packet.message.is_response());
        if counts && straggle > 0 && state.backlogs.get(&route) >= Some(&self.most_responses) {
            let asker = state.running.get(&packet.to).cloned();
            let broken = async move {
                asker.inspect(|server| server.links.disconnected(packet.from, "overrun".into()))
            };
            return drop(tokio::spawn(broken));
        }
        for packet in std::iter::repeat_n(packet, 1 + usize::from(self.dice.one_in(repeat))) {
            let longest_ms =
                if self.dice.one_in(straggle) { 8000 } else { self.usual_delay.as_millis() as u64 };
            let (network, delay) = (Arc::clone(self), self.dice.millis(1..=longest_ms));
            *state.backlogs.entry(route).or_default() += usize::from(counts);
            tokio::spawn(async move {
                sleep(delay).await;
                *network.state.lock().backlogs.entry(route).or_default() -= usize::from(counts);
                network.deliver(packet);
            });
        }
    }

    fn deliver(&self, Packet { from, to, lane, message, header }: Packet) {
        let Some(server) = self.state.lock().running.get(&to).cloned() else { return };
        self.note(&[from.0 as u8, to.0 as u8, lane as u8, message.is_response().into()]);
        server.receive(from, lane, &header, [message]);
    }
}

/// One start of one server, as the network knows it.
pub(crate) struct Port {
    pub network: Arc<Network>,
    pub id: ServerId,
    pub crashed: CancellationToken,
}

impl Peers for Port {
    fn send(&self, to: ServerId, lane: Lane, message: Message) {
        let sender = self.network.state.lock().running.get(&self.id).cloned();
        if let Some(sender) = sender.filter(|_| !self.crashed.is_cancelled()) {
            self.network.carry(Packet {
                from: self.id,
                to,
                lane,
                message,
                header: sender.header(),
            });
        }
    }

    fn backlog_bytes(&self, to: ServerId, lane: Lane) -> usize {
        let state = self.network.state.lock();
        RESPONSE_BYTES * state.backlogs.get(&(self.id, to, lane as u8)).unwrap_or(&0)
    }

    /// Questions leave at once.
    fn queued_bytes(&self, _to: ServerId, _lane: Lane) -> usize {
        0
    }

    /// There are no connections here to go stale.
    fn reconnect(&self, _peer: ServerId) {}
}
