//! Cuts batches into pieces as each link's window allows, and joins the pieces that arrive.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{Hash, NetworkKey};

use crate::batch::MAX_BATCH_BYTES;
use crate::circle::Circle;
use crate::parse::MAX_NAMED_BATCHES;
use crate::window::Window;
use crate::wire::MAX_PIECE_PAYLOAD_BYTES;
use crate::{Batch, Effect, Host, Malformed, Piece, Purpose, Willingness};

const LEAST_BATCH_BYTES: usize = 8 << 10;

struct Parcel {
    batch: Arc<Batch>,
    purpose: Purpose,
}

/// Our end of the link to one peer that takes batches.
struct Channel {
    window: Window,
    /// The parcel that has been begun, and what is left of it.
    sending: Option<(Parcel, Bytes)>,
    /// A view may be waiting for these, so they go first.
    answers: VecDeque<Parcel>,
    parcels: VecDeque<Parcel>,
    unsent_bytes: usize,
    /// What its last receipt said, and when that came.
    willingness: (Willingness, u64),
    /// The pieces so far of the batch that it is sending, and the offset of the next.
    arriving: Option<(Vec<u8>, u64)>,
}

#[derive(Default)]
pub(crate) struct Courier {
    channels: BTreeMap<NetworkKey, Channel>,
    /// The channels that may have something to send and room for it.
    stirred: BTreeSet<NetworkKey>,
    /// All that peers have acknowledged.
    pub(crate) delivered_bytes: u64,
}

impl Courier {
    /// Starts afresh with `peer`, or with no connection forgets it.
    pub(crate) fn reset(&mut self, peer: NetworkKey, is_open: bool) {
        self.channels.remove(&peer);
        let channel = || Channel {
            window: Window::new(),
            sending: None,
            answers: VecDeque::new(),
            parcels: VecDeque::new(),
            unsent_bytes: 0,
            willingness: (Willingness::Idle, 0),
            arriving: None,
        };
        self.channels.extend(is_open.then(|| (peer, channel())));
        self.stirred.insert(peer);
    }

    /// Queues a batch, and says whether `peer` is connected and its queue had room.
    pub(crate) fn send(&mut self, peer: NetworkKey, batch: &Arc<Batch>, purpose: Purpose) -> bool {
        let Some(channel) = self.channels.get_mut(&peer) else { return false };
        let is_answer = purpose == Purpose::Answer;
        let queue = if is_answer { &mut channel.answers } else { &mut channel.parcels };
        if queue.len() >= MAX_NAMED_BATCHES {
            return false;
        }
        queue.push_back(Parcel { batch: batch.clone(), purpose });
        channel.unsent_bytes += batch.encoded().len();
        self.stirred.insert(peer);
        true
    }

    /// Whether `peer` has been sent all that was queued for it, or has no queue.
    pub(crate) fn is_free(&self, peer: &NetworkKey) -> bool {
        self.channels.get(peer).is_none_or(|channel| channel.unsent_bytes == 0)
    }

    /// Whether the links can take another batch. While our uplink is full, every validator must have
    /// been sent the last, or it would fall ever further behind. While it is not, a quorum will do:
    /// whoever is left is slow by its own fault, and must not slow us down.
    pub(crate) fn takes_more(&self, circle: &Circle, now_us: u64) -> bool {
        let busy = circle.modern.iter().filter(|peer| !self.is_free(peer));
        let busy_weight: u64 = busy.map(|peer| circle.weight(peer)).sum();
        let connected = circle.own_weight() + circle.legacy_weight + circle.modern_weight;
        busy_weight == 0
            || (connected - busy_weight >= circle.epoch.quorum()
                && !self.is_congested(circle, now_us))
    }

    /// Whether there is a queue on the way to over a third of the weight, so on our own uplink.
    pub(crate) fn is_congested(&self, circle: &Circle, now_us: u64) -> bool {
        let congested =
            self.channels.iter().filter(|(_, it)| it.window.congested_until_us > now_us);
        let weight: u64 = congested.map(|(peer, _)| circle.weight(peer)).sum();
        3 * weight > circle.epoch.total_weight()
    }

    /// A size that takes about half a round trip to send, so that little waits in our queues.
    pub(crate) fn batch_bytes(&self, circle: &Circle) -> usize {
        let channels = circle.modern.iter().filter_map(|peer| self.channels.get(peer));
        let mut windows: Vec<_> = channels.map(|channel| channel.window.bytes()).collect();
        windows.sort_unstable();
        let median = windows.get(windows.len() / 2).copied().unwrap_or(MAX_BATCH_BYTES);
        (median / 2).clamp(LEAST_BATCH_BYTES, MAX_BATCH_BYTES)
    }

    /// What `peer` has said since `since_us`. A peer that has said nothing may well be idle.
    pub(crate) fn willingness(&self, peer: &NetworkKey, since_us: u64) -> Willingness {
        let said = self.channels.get(peer).map(|channel| channel.willingness);
        said.filter(|(_, at_us)| *at_us >= since_us).map_or(Willingness::Idle, |(said, _)| said)
    }

    pub(crate) fn on_receipt(
        &mut self,
        from: NetworkKey,
        receipt: (u64, u64),
        willingness: Willingness,
        now_us: u64,
    ) {
        let Some(channel) = self.channels.get_mut(&from) else { return };
        let lags = channel.parcels.len() > 1;
        self.delivered_bytes += channel.window.note_receipt(receipt, lags, now_us);
        channel.willingness = (willingness, now_us);
        self.stirred.insert(from);
    }

    /// Gives the batch that `piece` completes. One with a part missing is dropped: whoever needs
    /// it will ask for it.
    pub(crate) fn on_piece(
        &mut self,
        from: NetworkKey,
        piece: Piece,
        max_bytes: usize,
    ) -> Result<Option<Batch>, Malformed> {
        let Some(channel) = self.channels.get_mut(&from) else { return Ok(None) };
        let mut joined = match channel.arriving.take() {
            _ if piece.is_first && piece.is_last => return Batch::decode(piece.bytes).map(Some),
            _ if piece.is_first => Vec::new(),
            Some((joined, next)) if next == piece.offset => joined,
            _ => return Ok(None),
        };
        // It may be an epoch ahead of us, with a higher limit, so this is no offence.
        if joined.len() + piece.bytes.len() > max_bytes {
            return Ok(None);
        }
        joined.extend_from_slice(&piece.bytes);
        if piece.is_last {
            return Batch::decode(joined.into_boxed_slice().into()).map(Some);
        }
        channel.arriving = Some((joined, piece.offset.saturating_add(piece.bytes.len() as u64)));
        Ok(None)
    }

    /// Sends what the windows allow.
    pub(crate) fn pump(&mut self, now_us: u64, host: &mut dyn Host) {
        for peer in std::mem::take(&mut self.stirred) {
            let Some(channel) = self.channels.get_mut(&peer) else { continue };
            while let Some(piece) = channel.next_piece(now_us) {
                host.perform(Effect::Piece(peer, piece));
            }
        }
    }

    /// Drops the queued batches that are no longer needed, and gives up on lost receipts.
    pub(crate) fn tidy(&mut self, now_us: u64, is_needed: impl Fn(&Hash, Purpose) -> bool) {
        for (peer, channel) in self.channels.iter_mut().filter(|(_, it)| it.unsent_bytes > 0) {
            for queue in [&mut channel.answers, &mut channel.parcels] {
                queue.retain(|Parcel { batch, purpose }| {
                    let stays = is_needed(&batch.name(), *purpose);
                    channel.unsent_bytes -= if stays { 0 } else { batch.encoded().len() };
                    stays
                });
            }
            channel.window.expire(now_us);
            self.stirred.insert(*peer);
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.channels.values().all(|channel| channel.unsent_bytes == 0)
    }
}

impl Channel {
    fn next_piece(&mut self, now_us: u64) -> Option<Piece> {
        if self.window.wants_sounding(now_us) {
            let (offset, wants_receipt) = self.window.note_sent(0, true, now_us);
            let (purpose, bytes) = (Purpose::Push, Bytes::new());
            return Some(Piece {
                offset,
                purpose,
                is_first: false,
                is_last: false,
                wants_receipt,
                bytes,
            });
        }
        if self.sending.is_none() {
            let parcel = self.answers.pop_front().or_else(|| self.parcels.pop_front())?;
            let rest = parcel.batch.encoded().clone();
            self.sending = Some((parcel, rest));
        }
        let (Parcel { batch, purpose }, rest) = self.sending.as_mut()?;
        let length = self.window.room(rest.len().min(MAX_PIECE_PAYLOAD_BYTES));
        if length == 0 {
            self.window.note_full();
            return None;
        }
        let (purpose, is_first) = (*purpose, rest.len() == batch.encoded().len());
        let (bytes, is_last) = (rest.split_to(length), rest.is_empty());
        // The receipt for a handover says whether the helper can take another.
        let insists = is_last && purpose == Purpose::Handover;
        let (offset, wants_receipt) = self.window.note_sent(length, insists, now_us);
        self.unsent_bytes -= length;
        self.sending.take_if(|_| is_last);
        Some(Piece { offset, purpose, is_first, is_last, wants_receipt, bytes })
    }
}
