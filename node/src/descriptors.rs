//! Shares out the files that the process may open, so that no number of clients or strangers can
//! leave the database or the validators without one.

use rustix::process::{Resource, getrlimit};

use crate::{Config, Error};

/// Standard streams, listeners, event loops, locks, RocksDB's logs and the files that it is
/// writing, and the RPC clients that are being told that there is no room.
const RESERVED: usize = 80;

/// A peer that is always let in may be dialling us while we dial it.
const PER_KNOWN_PEER: usize = 2;

const MAX_TABLE_FILES: usize = 256;

/// Inbound connections that have yet to say who they are. Filling these keeps no validator out,
/// since we dial validators too.
const MAX_HANDSHAKES: usize = 256;

/// With fewer left over than this, some kind of connection would get no place at all.
const LEAST_SHARED: usize = 16;

/// The limit on open files.
#[derive(Clone, Copy)]
pub(crate) struct FileLimit(usize);

/// How many connections of each kind may be open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Places {
    pub(crate) clients: usize,
    pub(crate) strangers: usize,
    pub(crate) handshakes: usize,
    pub(crate) monitoring: usize,
}

impl FileLimit {
    pub(crate) fn of_process() -> Self {
        let limit = getrlimit(Resource::Nofile).current.and_then(|it| it.try_into().ok());
        Self(limit.unwrap_or(usize::MAX))
    }

    /// How many table files the database may keep open.
    pub(crate) fn table_files(self) -> usize {
        MAX_TABLE_FILES.min(self.0 / 4)
    }

    /// What `config` asks for, or else as much of it as fits, with a warning that says so.
    pub(crate) fn share(
        self,
        config: &Config,
        validators: usize,
    ) -> Result<(Places, Option<String>), Error> {
        let (network, limit) = (&config.network, self.0);
        let wanted = [
            config.rpc.max_connections.get() as usize,
            if network.open { network.max_strangers.min(u32::MAX as usize) } else { 0 },
            MAX_HANDSHAKES,
            fhs_monitoring::MAX_CONNECTIONS,
        ];
        let known = validators + network.peers.len() + network.allow.len();
        let (fixed, total) = (RESERVED + PER_KNOWN_PEER * known, wanted.iter().sum::<usize>());
        let needed = fixed + MAX_TABLE_FILES + total;
        let left = limit.saturating_sub(fixed + self.table_files());
        if left < LEAST_SHARED {
            return Err(Error::FileLimit { limit, needed });
        }
        let scale = |wanted: usize| match left < total {
            true => wanted.min(1 + (wanted as u128 * (left - 4) as u128 / total as u128) as usize),
            false => wanted,
        };
        let [clients, strangers, handshakes, monitoring] = wanted.map(scale);
        let warning = (left < total).then(|| {
            format!(
                "it may open {limit} files, and its settings need {needed}; so it takes only \
                 {clients} RPC connections and {strangers} strangers"
            )
        });
        Ok((Places { clients, strangers, handshakes, monitoring }, warning))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_never_add_up_to_more_than_the_limit() {
        for (limit, validators) in (0..2000).flat_map(|limit| [(limit, 1), (limit, 100)]) {
            let Ok((places, warning)) = FileLimit(limit).share(&Config::default(), validators)
            else {
                assert!(limit < 130 + 3 * validators, "{limit} is refused");
                continue;
            };
            let Places { clients, strangers, handshakes, monitoring } = places;
            let shared = [clients, strangers, handshakes, monitoring];
            let fixed = RESERVED + PER_KNOWN_PEER * validators + FileLimit(limit).table_files();
            assert!(fixed + shared.iter().sum::<usize>() <= limit, "{limit}: {places:?}");
            assert!(!shared.contains(&0), "{limit}: {places:?}");
            assert!(warning.is_some() || shared == [512, 32, 256, 64], "{limit}: {places:?}");
        }
    }
}
