//! The committed chain, as Ethereum's blocks. They hold only the transactions that had an effect.

use alloy_primitives::B256;
use fhs_consensus::{Hash, Height};
use fhs_genesis::Genesis;
use fhs_ledger::StateRead;
use fhs_rpc::extension::Committed;

use super::error::{Error, Result};
use super::params::BlockId;
use crate::Outcome;
use crate::machine::Moment;
use crate::state::{Gas, Rules};
use crate::transaction::Signed;

/// What a block is known by.
#[derive(Clone, Copy)]
pub(super) struct Head {
    pub(super) hash: B256,
    pub(super) moment: Moment,
    pub(super) size_bytes: u64,
    pub(super) transactions_root: B256,
}

/// A transaction that had an effect.
pub(super) struct Mined {
    pub(super) hash: B256,
    /// Among all that its block holds.
    pub(super) position: u32,
    pub(super) outcome: Outcome,
    pub(super) output_bytes: usize,
}

/// One call's view of the chain, which ends at the block that was the latest when it began.
pub(super) struct Reader<'a> {
    pub(super) committed: Committed<'a>,
    pub(super) latest: u64,
    genesis: Head,
}

impl Head {
    pub(super) fn of_genesis(genesis: &Genesis) -> Self {
        let moment = Moment { number: 0, time_us: genesis.time_us, parent: B256::ZERO };
        Self { hash: genesis.hash().0.into(), moment, size_bytes: 0, transactions_root: B256::ZERO }
    }
}

impl<'a> Reader<'a> {
    pub(super) fn new(committed: Committed<'a>, genesis: Head) -> Self {
        Self { committed, latest: committed.height().0, genesis }
    }

    pub(super) fn oldest(&self) -> u64 {
        self.committed.oldest().0.min(self.latest)
    }

    /// `None` if there is no such block yet.
    pub(super) fn number(&self, id: BlockId) -> Result<Option<u64>> {
        let number = match id {
            BlockId::Latest | BlockId::Pending => Some(self.latest),
            BlockId::Earliest => Some(self.oldest()),
            BlockId::Number(number) => Some(number),
            BlockId::Hash(hash) => self.committed.height_of(&Hash(hash.0))?.map(|it| it.0),
        };
        Ok(number.filter(|number| *number <= self.latest))
    }

    pub(super) fn require(&self, id: BlockId) -> Result<u64> {
        self.number(id)?.ok_or_else(|| Error::refused("header not found"))
    }

    pub(super) fn head(&self, number: u64) -> Result<Head> {
        if number == 0 {
            return Ok(self.genesis);
        }
        let found = self.committed.header(Height(number))?;
        let (header, size_bytes) = found.ok_or_else(|| Error::damaged(number))?;
        Ok(Head {
            hash: header.hash().0.into(),
            moment: Moment {
                number,
                time_us: header.time_us,
                parent: header.parent.block().0.into(),
            },
            size_bytes,
            transactions_root: header.transactions_root.0.into(),
        })
    }

    /// Runs `read` on the state after a block.
    pub(super) fn state<T>(
        &self,
        number: u64,
        read: impl FnOnce(&dyn StateRead) -> T,
    ) -> Result<T> {
        Ok(self.committed.state(Height(number), read)?)
    }

    pub(super) fn rules(&self, number: u64) -> Result<Rules> {
        self.state(number, Rules::read)
    }

    /// What a block ran with.
    pub(super) fn gas(&self, number: u64) -> Result<Gas> {
        Ok(self.rules(number)?.gas_in(number))
    }

    pub(super) fn mined(&self, number: u64) -> Result<Vec<Mined>> {
        self.mined_where(number, |_| true)
    }

    fn mined_where(&self, number: u64, is_wanted: impl Fn(u32) -> bool) -> Result<Vec<Mined>> {
        let outputs = self.committed.outputs(Height(number))?.into_iter();
        let mined =
            outputs.filter(|(position, _)| is_wanted(*position)).map(|(position, output)| {
                let (hash, outcome) =
                    Outcome::decode(&output).ok_or_else(|| Error::damaged(number))?;
                Ok(Mined { hash, position, outcome, output_bytes: output.data.len() })
            });
        mined.collect()
    }

    /// The transaction with this Ethereum hash.
    pub(super) fn find(&self, hash: B256) -> Result<Option<(Head, Mined)>> {
        let found = self.committed.transaction(&Hash(hash.0))?;
        let Some((Height(number), position, _)) = found else { return Ok(None) };
        let mined = self.mined_where(number, |other| other == position)?.pop();
        let mined = mined.filter(|mined| mined.hash == hash);
        mined.map(|mined| Ok((self.head(number)?, mined))).transpose()
    }

    pub(super) fn bytes(&self, number: u64, mined: &Mined) -> Result<alloy_primitives::Bytes> {
        let bytes = self.committed.transaction_bytes(Height(number), mined.position)?;
        bytes.map(Into::into).ok_or_else(|| Error::damaged(number))
    }

    pub(super) fn signed(&self, number: u64, mined: &Mined) -> Result<Signed> {
        Signed::parse(&self.bytes(number, mined)?).map_err(|_| Error::damaged(number))
    }
}
