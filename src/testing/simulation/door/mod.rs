//! Scenarios for the front door: routes drawn by chance, and the clients and servers around them.

pub mod model;
pub mod plan;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use self::plan::{MATCH_TIMEOUT, Plan, RouteTarget};
use super::scenario::SeededScenario;
use super::script::{
    Answers, Bytes, Scale, Script, ScriptStep, data, pick, span, write_with_pauses,
};
use super::wrapping::Wrapper;
use crate::relay::Payload;
use crate::testing::network::Host;
use crate::wire::ProxyVersion;

/// All of a peer's pauses together stay far below the deadline, so the model needs no clock.
const PAUSE_MAX: Duration = Duration::from_millis(200);
const PAST_THE_DEADLINE: Duration = MATCH_TIMEOUT.saturating_mul(2);

#[derive(Debug)]
pub struct Door {
    /// Before the reload, and after it.
    pub plans: [Plan; 2],
    /// One for each of the scenario's clients.
    pub guests: Vec<Guest>,
}

/// What the model knows of a client.
#[derive(Debug)]
pub struct Guest {
    pub wrappers: Vec<Wrapper>,
    /// What it sends inside them before the deadline.
    pub opening: Vec<u8>,
    /// Its stream ends there. Otherwise it is silent until after the deadline.
    pub ends: bool,
    /// It reads nothing before the deadline, so its TLS handshake cannot finish.
    pub is_deaf: bool,
    /// It may leave at any point.
    pub is_fickle: bool,
}

pub fn scenario(rng: &mut Rng) -> SeededScenario {
    let mut scenario = SeededScenario::new(rng);
    let first = Plan::new(rng, None);
    let second = Plan::new(rng, Some(&first));
    let host = |target: &RouteTarget| Host {
        address: target.address,
        handshake: pick(rng, [Duration::ZERO, Duration::from_millis(3)]),
        outage: None,
    };
    scenario.conditions.hosts = first.targets.iter().chain(&second.targets).map(host).collect();
    scenario.settings.routing = Arc::clone(&first.routing);
    scenario.settings.idle_timeout = None;
    scenario.connections_max = 100;

    let mut guests = Vec::new();
    for (tag, (_, script)) in scenario.clients.iter_mut().enumerate() {
        let guest;
        (guest, *script) = client(rng, scenario.scale, tag, &first);
        guests.push(guest);
    }
    let (arrival, _) = scenario.clients[rng.usize(..guests.len())];
    let reload = rng.bool().then(|| (arrival + span(rng) / 4, Arc::clone(&second.routing)));
    SeededScenario { door: Some(Door { plans: [first, second], guests }), reload, ..scenario }
}

impl Door {
    pub fn target_at(&self, address: SocketAddr) -> &RouteTarget {
        let mut targets = self.plans.iter().flat_map(|plan| &plan.targets);
        targets.find(|target| target.address == address).expect("every host is an upstream's")
    }

    /// It answers in order. One that is not Foo's greets first, and one that is shared stays.
    pub fn server(&self, rng: &mut Rng, scale: Scale, address: SocketAddr) -> Script {
        let RouteTarget { upstream, has_tls, .. } = self.target_at(address);
        let policy = &upstream.policy;
        let answers = Answers {
            delay: pick(rng, [Duration::ZERO, Duration::from_millis(2)]),
            is_in_order: true,
            refuses_other_lines: false,
            is_blocking: false,
        };
        let greeting =
            (policy.payload == Payload::Tcp).then(|| ScriptStep::Write(Bytes("hi\n".into())));
        let mut script = brisk(rng, scale, greeting.into_iter().collect(), Some(answers));
        script.exit.take_if(|_| policy.pool.is_some());
        script.wrappers.extend(policy.send_proxy.map(|_| Wrapper::ServersHeader));
        script.wrappers.extend(has_tls.then_some(Wrapper::ServersTls));
        script
    }
}

fn client(rng: &mut Rng, scale: Scale, tag: usize, plan: &Plan) -> (Guest, Script) {
    let wrappers = wrappers(rng, tag, plan);
    let mut stream = Vec::from(pick(rng, ["", "", "", "", "SSH-2.0-x\n", "SOME\n"]));
    for seq in 1..=rng.usize(1..=5) {
        stream.extend([format!("REQ {seq} c{tag}-").as_bytes(), data(rng, scale), b"\n"].concat());
    }
    let cut = if rng.bool() { 0 } else { rng.usize(..10) };
    let (length, ends) = match rng.u8(..12) {
        0 | 1 => (cut, false),
        2 => (cut, true),
        _ => (stream.len(), true),
    };
    let rest = stream.split_off(length);
    let mut steps = Vec::new();
    for piece in stream.chunks(rng.usize(1..=3) * stream.len() / 3 + 1) {
        write_with_pauses(rng, piece.to_vec(), &mut steps);
    }
    let has_tls = wrappers.contains(&Wrapper::Tls);
    let hush_at = steps.len();
    steps.extend(rng.bool().then(|| ScriptStep::Sleep(span(rng))));
    for _ in 0..=wrappers.len() {
        steps.extend([ScriptStep::HalfClose, ScriptStep::Sleep(span(rng) / 4)]);
    }
    let mut script = brisk(rng, scale, steps, None);
    if !ends {
        let hush = [ScriptStep::Sleep(PAST_THE_DEADLINE), ScriptStep::Write(Bytes(rest))];
        script.steps.splice(hush_at..hush_at, hush);
    }
    let (is_deaf, is_fickle) = (has_tls && rng.u8(..16) == 0, script.exit.is_some());
    if is_deaf {
        script.stalls = vec![(0, PAST_THE_DEADLINE)];
    }
    script.wrappers.clone_from(&wrappers);
    (Guest { wrappers, opening: stream, ends, is_deaf, is_fickle }, script)
}

/// Mostly what the routes expect, in the usual order.
fn wrappers(rng: &mut Rng, tag: usize, plan: &Plan) -> Vec<Wrapper> {
    let version = pick(rng, [ProxyVersion::V1, ProxyVersion::V2]);
    let header = Wrapper::Header(version, [10, rng.u8(..2), 0, tag as u8].into());
    let all = [header, Wrapper::Tls, Wrapper::WebSocket { is_eager: rng.bool() }];
    let is_chosen = |&(_, is_expected): &(_, bool)| rng.u8(..12) < if is_expected { 9 } else { 1 };
    let mut worn: Vec<_> =
        all.into_iter().zip(plan.expects).filter(is_chosen).map(|it| it.0).collect();
    if rng.u8(..12) == 0 {
        let forged = Wrapper::Header(version, [10, 6, 6, 6].into());
        worn.insert(rng.usize(..=worn.len()), forged);
    }
    worn
}

fn brisk(
    rng: &mut Rng,
    scale: Scale,
    mut steps: Vec<ScriptStep>,
    answers: Option<Answers>,
) -> Script {
    for step in &mut steps {
        if let ScriptStep::Sleep(pause) = step {
            *pause = PAUSE_MAX.min(*pause);
        }
    }
    let mut script = Script::with_faults(rng, scale, steps, answers);
    script.stalls.iter_mut().for_each(|(_, pause)| *pause = PAUSE_MAX.min(*pause));
    script
}
