//! Takes transactions, and finds them again while they are pending.

use alloy_primitives::{B256, Bytes, U64, keccak256};
use fhs_consensus::{SystemTransaction, Transaction};
use fhs_ledger::Rejection;
use fhs_rpc::extension::{Chain, Offer};
use fhs_rpc::types::Stage;

use super::chain::Reader;
use super::error::{ALREADY_KNOWN, Error, Result};
use super::objects::TransactionObject;
use super::params::Arguments;
use super::pending::Pending;
use crate::change::Approved;
use crate::transaction::Signed;

/// A transaction as a client gave it, with its Ethereum hash.
struct Raw(B256, Transaction);

impl Raw {
    fn parse(arguments: &Arguments<'_>) -> Result<Self> {
        let bytes: Bytes = arguments.get(0)?;
        if SystemTransaction::is_system(&bytes) || Approved::parse(&bytes).is_some() {
            return Err(Rejection::Malformed.into());
        }
        Ok(Self(keccak256(&bytes), Transaction::new(bytes)))
    }

    /// Whether it is new to the mempool.
    async fn offer(&self, chain: &Chain, pending: &Pending) -> Result<bool> {
        match chain.offer(self.1.clone()).await? {
            Offer::Accepted => pending.add(self.0, self.1.clone()),
            Offer::Rejected(rejection) => return Err(rejection.into()),
            _ => return Ok(false),
        }
        Ok(true)
    }
}

pub(super) async fn send(
    chain: &Chain,
    pending: &Pending,
    arguments: &Arguments<'_>,
) -> Result<B256> {
    let raw = Raw::parse(arguments)?;
    let is_new = raw.offer(chain, pending).await?;
    if is_new { Ok(raw.0) } else { Err(Error::refused(ALREADY_KNOWN)) }
}

/// Also waits until it has left the mempool, as EIP-7966 describes.
pub(super) async fn send_and_wait(
    chain: &Chain,
    pending: &Pending,
    arguments: &Arguments<'_>,
) -> Result<B256> {
    let raw = Raw::parse(arguments)?;
    let asked_ms = arguments.get::<Option<U64>>(1)?.filter(|ms| !ms.is_zero());
    raw.offer(chain, pending).await?;
    let status = chain.wait_for(raw.1.hash(), asked_ms.map(|ms| ms.to())).await?;
    if status.status == Stage::Pending { Err(Error::still_pending(raw.0)) } else { Ok(raw.0) }
}

/// The bytes of a transaction that is pending, or else committed.
pub(super) enum Found {
    Pending(Bytes),
    Mined(Bytes, Box<TransactionObject>),
}

impl Found {
    pub(super) fn by_hash(
        (chain, pending): (&Chain, &Pending),
        reader: &Reader<'_>,
        hash: B256,
    ) -> Result<Option<Self>> {
        // In this order, one that commits meanwhile is still found.
        let waiting = pending.get(hash).filter(|it| chain.is_pending(&it.hash()));
        let Some((head, mined)) = reader.find(hash)? else {
            return Ok(waiting.map(|it| Self::Pending(it.bytes().clone().into())));
        };
        let number = head.moment.number;
        let bytes = reader.bytes(number, &mined)?;
        let signed = Signed::parse(&bytes).map_err(|_| Error::damaged(number))?;
        Ok(Some(Self::Mined(bytes, TransactionObject::mined(&head, &mined, &signed).into())))
    }

    pub(super) fn into_bytes(self) -> Bytes {
        let (Self::Pending(bytes) | Self::Mined(bytes, _)) = self;
        bytes
    }

    pub(super) fn into_object(self) -> Result<TransactionObject> {
        match self {
            Self::Mined(_, object) => Ok(*object),
            Self::Pending(bytes) => {
                let signed = Signed::parse(&bytes)?;
                Ok(TransactionObject::pending(keccak256(&bytes), signed.recover()?, &signed))
            }
        }
    }
}
