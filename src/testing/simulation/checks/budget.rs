//! The memory budget is kept, by closing only those who may be closed, and its tally is right.

use std::sync::Arc;

use enum_map::{Enum, EnumMap};
use fastrand::Rng;

use crate::io::{Driver, SocketId};
use crate::relay::Budget;
use crate::relay::inspect::{ALLOWANCE_BYTES_MIN, REVIEW_INTERVAL, Side};
use crate::stats::CloseReason;
use crate::testing::network::{EndpointId, Socket};
use crate::testing::simulation::script::{Scale, pick};
use crate::testing::simulation::world::World;
use crate::time::Moment;

/// What the budget may come to in a run.
#[derive(Clone, Copy, Debug, Enum)]
pub enum BudgetCase {
    MemoryShort,
    OverBudgetWithNobodyToClose,
    ClosedForMemory,
}

/// A run's budget, and what has come of it.
#[derive(Debug)]
pub struct BudgetRecord {
    pub budget: Arc<Budget>,
    pub cases: EnumMap<BudgetCase, bool>,
    /// The near ends of the clients that were closed for it.
    closed: Vec<EndpointId>,
    /// When the relay was last left over the budget with nobody to close.
    helpless_at: Option<Moment>,
}

impl BudgetRecord {
    /// Some seeds get a budget that their few clients can fill.
    pub fn draw(rng: &mut Rng, scale: Scale) -> Self {
        let limit = match scale {
            Scale::Bulk if rng.bool() => pick(rng, [16, 48, 128, 400]) << 10,
            Scale::Lines if rng.u8(..8) == 0 => pick(rng, [100, 1000]),
            _ => Budget::default_limit(None),
        };
        let budget = Arc::new(Budget::new(limit, 1));
        Self { budget, cases: EnumMap::default(), closed: Vec::new(), helpless_at: None }
    }

    pub fn has_closed(&self, near: Option<EndpointId>) -> bool {
        near.is_some_and(|near| self.closed.contains(&near))
    }
}

/// Has the relay apply the budget at the end of a turn, and checks what it did.
pub fn keep_and_check(world: &mut World) {
    let (now, limit) = (world.network.now(), world.memory.budget.limit());
    let World { relay, network, memory, .. } = world;
    let total_before = relay.recount_buffered(network);
    if total_before <= limit {
        relay.keep_budget(network, now);
        return memory.cases[BudgetCase::MemoryShort] |= network.allowance.is_some();
    }
    let mut closed = relay.holdings(network, now);
    relay.keep_budget(network, now);
    let (total, kept) = (relay.recount_buffered(network), relay.holdings(network, now));
    closed.retain(|key, _| !kept.contains_key(key));

    let heaviest_kept = kept.values().filter_map(|holding| holding.weight(now)).max();
    if total > limit && heaviest_kept.is_none() {
        memory.helpless_at = Some(now);
        memory.cases[BudgetCase::OverBudgetWithNobodyToClose] = true;
    }
    let is_excused = memory.helpless_at.is_some_and(|at| now < at + REVIEW_INTERVAL);
    assert!(total <= limit || is_excused, "{total} bytes are held, with a budget of {limit}");
    if let Some(largest) = closed.values().map(|holding| holding.bytes).max() {
        assert!(total + largest > limit, "more clients were closed than the budget needed");
    }
    for (key, holding) in closed {
        assert!(holding.bytes >= ALLOWANCE_BYTES_MIN, "a client was closed for {holding:?}");
        assert!(holding.weight(now) >= heaviest_kept, "a heavier client was kept");
        note_close(world, key);
    }
}

/// Whenever nothing moves, each unsent byte is in a queue that the tally has.
pub fn at_rest(World { network, .. }: &World) {
    let mut sum = 0;
    for (index, socket) in network.sockets.iter().enumerate().filter(|(_, it)| it.closed.is_none())
    {
        let buffered = network.buffered_for(SocketId(index as u32));
        assert!(buffered >= socket.backlog(), "socket {index} has bytes that are not counted");
        sum += buffered;
    }
    assert_eq!(network.buffered(), sum, "the tally, and the sum over the sockets");
}

pub fn at_end(World { relay, network, memory, counters, .. }: &World) {
    assert_eq!((relay.recount_buffered(network), memory.budget.buffered()), (0, 0), "bytes held");
    assert!(relay.pools().all(|pool| pool.state.clients.promised() == 0), "replies are promised");
    assert_eq!(counters.totals().closed[CloseReason::BufferLimit], memory.closed.len() as u64);
}

fn note_close(World { network, memory, scenario, .. }: &mut World, key: usize) {
    let clients: Vec<&Socket> = network.sockets.iter().filter(|it| it.dialled.is_none()).collect();
    let has_key = |it: &&Socket| it.first_owner == Some(Side::Client.owner(key));
    let tag = clients.iter().rposition(has_key).expect("a connection has a client");
    memory.closed.extend(clients[tag].endpoint);
    memory.cases[BudgetCase::ClosedForMemory] = true;
    // The front door's model knows no more of a client that was cut off than of one that left.
    if let Some(door) = &mut scenario.door {
        door.guests[tag].is_fickle = true;
    }
}
