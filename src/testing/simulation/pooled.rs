//! Scenarios with shared connections. Every request is tagged, so that no two are alike, and a word
//! in its Data may tell the server to misbehave.

use std::time::Duration;

use fastrand::Rng;

use super::scenario::SeededScenario;
use super::script::{
    Answers, Scale, Script, ScriptStep, data, end_stream, pick, span, write_with_pauses,
};
use crate::relay::routing::Routing;
use crate::relay::{Payload, Policy, PoolMode, PoolPolicy, Upstream};
use crate::testing::network::Outage;
use crate::time::Moment;
use crate::wire::SpelledSeq;

pub const UNDECODABLE: &str = "!undecodable";
pub const REFUSAL: &[u8] = b"NAK 0 ERRDECODE\n";
const IGNORED: &str = "!ignored";
const REPEATED: &str = "!repeated";
pub const REPEATED_LATE: &str = "!again";
const AFTER_STRAY: &str = "!stray";
const PADDED: &str = "!padded";

/// What the servers of a scenario may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PoolBehaviour {
    /// One is always there, and they answer each request once, so none may be lost or time out.
    Sound,
    /// They also stall, die and repeat themselves. Unless promised not to, they ignore requests.
    Faulty,
    /// They reorder and ignore requests, though `--pool-in-order` is set.
    Faithless,
}

pub fn scenario(rng: &mut Rng) -> SeededScenario {
    let mut scenario = SeededScenario::new(rng);
    let (scale, millis) = (scenario.scale, Duration::from_millis);
    let conduct = pick(
        rng,
        [
            PoolBehaviour::Sound,
            PoolBehaviour::Faulty,
            PoolBehaviour::Faulty,
            PoolBehaviour::Faithless,
        ],
    );
    let is_sound = conduct == PoolBehaviour::Sound;
    let line_bytes_max = if scale == Scale::Bulk { 110_000 } else { 48 };
    let mode = match conduct {
        PoolBehaviour::Faithless => PoolMode::InOrder,
        _ => pick(
            rng,
            [
                PoolMode::BySeq,
                PoolMode::BySeq,
                PoolMode::InOrder,
                PoolMode::Renumber,
                PoolMode::Renumber,
            ],
        ),
    };
    let growth = if mode == PoolMode::Renumber { SpelledSeq::GROWTH_BYTES_MAX } else { 0 };
    let pool = PoolPolicy {
        connections_max: pick(rng, [1, 1, 2, 3]),
        mode,
        request_timeout: millis(if is_sound { 20_000 } else { pick(rng, [50, 1000, 5000]) }),
        request_bytes_max: line_bytes_max,
        reply_bytes_max: line_bytes_max + growth,
    };
    let policy = Policy {
        connect_timeout: millis(if is_sound { 5000 } else { pick(rng, [100, 5000]) }),
        payload: Payload::Foo,
        pool: Some(pool),
        ..scenario.settings.routing.upstreams[0].policy.clone()
    };
    // Of sound servers, all but one may be out, as long as they say so.
    for (index, host) in scenario.conditions.hosts.iter_mut().enumerate().filter(|_| is_sound) {
        host.outage.take_if(|(_, outage)| index == 0 || matches!(outage, Outage::Silent));
        host.handshake = host.handshake.min(millis(1000));
    }
    let servers = scenario.conditions.hosts.iter().map(|host| vec![host.address]);
    let upstream = Upstream::for_test(servers, policy);
    // The first server is the one that is sure to be there, so it keeps a weight.
    let weights = [rng.u16(1..4), rng.u16(..2), rng.u16(..2)];
    let reload =
        (Moment::START + span(rng) / 4, Routing::straight_to(upstream.reweighed(&weights)));
    scenario.reload = rng.bool().then_some(reload);
    scenario.settings.routing = Routing::straight_to(upstream);

    let mut arrival = Moment::START;
    let clients = (0..rng.usize(2..=if scale == Scale::Bulk { 3 } else { 7 })).map(|tag| {
        arrival = arrival + if rng.u8(..4) > 0 { Duration::ZERO } else { span(rng) };
        (arrival, client(rng, scale, tag, conduct, pool))
    });
    scenario.clients = clients.collect();
    SeededScenario { conduct: Some(conduct), ..scenario }
}

pub fn server(rng: &mut Rng, scenario: &SeededScenario, conduct: PoolBehaviour) -> Script {
    let is_promised =
        policy_of(scenario).mode == PoolMode::InOrder && conduct != PoolBehaviour::Faithless;
    let delay = if rng.bool() { Duration::ZERO } else { span(rng) / 8 };
    let answers = Answers {
        delay: if conduct == PoolBehaviour::Sound {
            delay.min(Duration::from_millis(50))
        } else {
            delay
        },
        is_in_order: is_promised || rng.u8(..4) == 0,
        refuses_other_lines: true,
        is_blocking: rng.u8(..4) == 0,
    };
    let script = Script::with_faults(rng, scenario.scale, Vec::new(), Some(answers));
    if conduct == PoolBehaviour::Sound {
        Script { stalls: Vec::new(), exit: None, ..script }
    } else {
        script
    }
}

pub fn policy_of(scenario: &SeededScenario) -> PoolPolicy {
    scenario.settings.routing.upstreams[0].policy.pool.expect("it is pooled")
}

/// Words come before the noise.
pub fn has(line: &[u8], word: &str) -> bool {
    line[..line.len().min(80)].windows(word.len()).any(|it| it == word.as_bytes())
}

/// What a server writes in place of `reply`, which echoes its request.
pub fn misbehave(reply: Vec<u8>) -> Vec<u8> {
    match () {
        () if has(&reply, IGNORED) => Vec::new(),
        () if has(&reply, UNDECODABLE) => REFUSAL.into(),
        () if has(&reply, REPEATED) => reply.repeat(2),
        () if has(&reply, AFTER_STRAY) => [b"ACK 555 stray\n", &reply[..]].concat(),
        () if has(&reply, PADDED) => [reply.trim_ascii_end(), &[b'x'; 60], b"\n"].concat(),
        () => reply,
    }
}

fn client(
    rng: &mut Rng,
    scale: Scale,
    tag: usize,
    conduct: PoolBehaviour,
    pool: PoolPolicy,
) -> Script {
    let mut words = vec![""; 20];
    if conduct != PoolBehaviour::Sound {
        words.extend([UNDECODABLE, REPEATED, AFTER_STRAY]);
        words.extend((scale == Scale::Lines).then_some(PADDED));
        words.extend(
            (pool.mode != PoolMode::InOrder || conduct == PoolBehaviour::Faithless)
                .then_some(IGNORED),
        );
        words.extend([REPEATED_LATE; 3].into_iter().filter(|_| pool.mode == PoolMode::Renumber));
    }
    let (mut steps, mut lines) = (Vec::new(), 0);
    let waits_for_replies = rng.bool();
    for _ in 0..rng.usize(1..=4) {
        let mut batch = Vec::new();
        for _ in 0..rng.usize(1..=3) {
            lines += 1;
            let word = words[rng.usize(..words.len())];
            let header = match rng.u8(..30) {
                // Only renumbering tells a late repeat from the reply to the next such Seq.
                _ if word == REPEATED && pool.mode != PoolMode::Renumber => {
                    format!("REQ {}", 1000 * (tag + 1) + lines)
                }
                0 => pick(rng, ["req 1", "REQ", "ACK 1", "REQ 99999999999999999999"]).into(),
                1 => format!("REQ\t+00{lines}"),
                2 if conduct != PoolBehaviour::Sound => "REQ 0".into(),
                3 => format!("REQ {lines} {}", "long".repeat(8)),
                4..12 => "REQ 1".into(),
                _ => format!("REQ {lines}"),
            };
            batch.extend_from_slice(format!("{header} c{tag}-{lines}{word}-").as_bytes());
            batch.extend_from_slice(data(rng, scale));
            batch.push(b'\n');
        }
        write_with_pauses(rng, batch, &mut steps);
        if waits_for_replies {
            steps.push(ScriptStep::AwaitLines(lines, Duration::from_secs(1)));
        }
    }
    end_stream(rng, &mut steps);
    Script::with_faults(rng, scale, steps, None)
}
