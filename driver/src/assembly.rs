//! Fills our block from the pool, with what can reach a quorum in a small proposal.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};

use fhs_consensus::{NetworkKey, Transaction};
use foldhash::HashMap;

use crate::circle::Circle;
use crate::outline::{Contents, MAX_PARTS, Part, Source};
use crate::parse::MAX_NAMED_BATCHES;
use crate::shelf::{Account, Held, Shelf};
use crate::{Fate, Pick, Pool, Room};

/// Some of what a batch holds may be in a block already, so a little more is lined up than fits.
const LINED_UP_PERCENT: usize = 125;

/// Picks the transactions, and says how an outline spells them. At most `inline_bytes` of them are
/// spelled out in full.
pub(crate) fn assemble(
    (mut room, mut inline_bytes): (Room, usize),
    shelf: &Shelf,
    is_available: impl Fn(&Held) -> bool,
    circle: &Circle,
    pool: &mut dyn Pool,
) -> (Vec<Transaction>, Contents) {
    let is_unlimited = inline_bytes == usize::MAX;
    let lined_up =
        if is_unlimited { Vec::new() } else { line_up(room, shelf, is_available, circle) };
    let mut places = HashMap::default();
    places.reserve(lined_up.iter().map(|held| held.live).sum());
    for (batch, held) in lined_up.iter().enumerate().rev() {
        let live = held.batch.transactions()[..held.live].iter();
        places.extend(live.zip(0u16..).map(|(it, position)| (it.hash(), (batch, position))));
    }

    let (mut chosen, mut contents) = (Vec::new(), Contents::default());
    let mut sources = vec![None; lined_up.len()];
    pool.select(&mut |transaction| {
        let place = places.remove(&transaction.hash());
        if place.is_none() && transaction.block_bytes() > inline_bytes {
            return if places.is_empty() && inline_bytes == 0 { Pick::Stop } else { Pick::Skip };
        }
        let is_first = chosen.is_empty() && room.transactions > 0;
        let has_parts = is_unlimited || contents.parts.len() < MAX_PARTS;
        if !(has_parts && room.take(transaction)) {
            if !is_first {
                return Pick::Stop;
            }
            room.transactions = 0;
        }
        chosen.push(transaction.clone());
        let Some((batch, position)) = place else {
            inline_bytes -= transaction.block_bytes();
            contents.parts.push(Part::Inline(transaction.bytes().clone()));
            return Pick::Take;
        };
        let index = *sources[batch].get_or_insert_with(|| {
            let carrier = circle.epoch.index_of(&carrier(lined_up[batch], circle));
            let batch = lined_up[batch].batch.name();
            contents.sources.push(Source { batch, carrier: carrier.unwrap_or_default() });
            contents.sources.len() as u16 - 1
        });
        match contents.parts.last_mut() {
            Some(Part::Run { source, first, count })
                if (*source, *first + *count) == (index, position) =>
            {
                *count += 1;
            }
            _ => contents.parts.push(Part::Run { source: index, first: position, count: 1 }),
        }
        Pick::Take
    });
    (chosen, contents)
}

fn carrier(held: &Held, circle: &Circle) -> NetworkKey {
    match held.account {
        Account::Own => circle.identity,
        Account::Pushed(peer) | Account::Answered(peer) => peer,
    }
}

/// The available batches that a block should draw on: each carrier's oldest, in equal shares as far
/// as each has any, so that none can crowd out the rest.
fn line_up<'a>(
    room: Room,
    shelf: &'a Shelf,
    is_available: impl Fn(&Held) -> bool,
    circle: &Circle,
) -> Vec<&'a Held> {
    let mut queues = BTreeMap::<_, VecDeque<_>>::new();
    for fate in [Fate::Ready, Fate::Gapped] {
        for held in shelf.iter().filter(|held| held.fate == Some(fate) && is_available(held)) {
            queues.entry(carrier(held, circle)).or_default().push_back(held);
        }
    }
    let mut queues: Vec<_> = queues.into_values().collect();
    let mut turns: BinaryHeap<_> = (0..queues.len()).map(|queue| Reverse((0, queue))).collect();
    let bytes_per_slot = room.bytes / room.transactions.max(1);
    let (mut lined_up, mut total) = (Vec::new(), 0);
    while total <= room.bytes * LINED_UP_PERCENT / 100
        && lined_up.len() < MAX_NAMED_BATCHES
        && let Some(Reverse((taken, queue))) = turns.pop()
    {
        let Some(held) = queues[queue].pop_front() else { continue };
        // A block is full by bytes or by count, so a batch weighs whichever it takes more of.
        let weight = held.batch.encoded().len().max(held.live * bytes_per_slot);
        total += weight;
        turns.push(Reverse((taken + weight, queue)));
        lined_up.push(held);
    }
    lined_up
}
