//! The transaction by which a quorum of validators changes the gas and the lists.
//!
//! It has no sender and pays nothing, so no list or price can lock the validators out.

use std::io;

use alloy_primitives::Address;
use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::crypto::Signer;
use fhs_consensus::{Approval, Epoch, Hash, Transaction, ValidatorIndex};
use fhs_genesis::Problem;
use fhs_ledger::{Rejection, State};
use serde::{Deserialize, Serialize};

use crate::fault::Fault;
use crate::settings::{BLOCK_GAS_LIMITS, check_range};
use crate::state::{Role, Rules};

/// No Ethereum transaction starts this way.
const MAGIC: [u8; 8] = *b"\xfffhs-evm";
const VERSION: u8 = 1;

/// What checking one approval takes of a block's gas: the same as `ecrecover`.
const APPROVAL_GAS: u64 = 3000;

/// A change to the [`Rules`] and the lists.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Change {
    /// The epoch whose validators approve it.
    pub epoch: u64,
    /// One more than [`Rules::changes`], so that it takes effect once.
    pub number: u64,
    /// The new base fee, in wei.
    pub gas_price: Option<u64>,
    /// The new gas limit of a block.
    pub block_gas_limit: Option<u64>,
    /// Who may send.
    pub senders: ListChange,
    /// Who may create contracts.
    pub deployers: ListChange,
}

/// A change to one list.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ListChange {
    /// Whether the list is to be in force.
    pub restrict: Option<bool>,
    /// Who joins it.
    #[borsh(serialize_with = "write_addresses", deserialize_with = "read_addresses")]
    pub add: Vec<Address>,
    /// Who leaves it.
    #[borsh(serialize_with = "write_addresses", deserialize_with = "read_addresses")]
    pub remove: Vec<Address>,
}

fn write_addresses(addresses: &[Address], writer: &mut impl io::Write) -> io::Result<()> {
    borsh::to_writer(writer, &Vec::from_iter(addresses.iter().map(|it| it.into_array())))
}

fn read_addresses(reader: &mut impl io::Read) -> io::Result<Vec<Address>> {
    Ok(Vec::<[u8; 20]>::deserialize_reader(reader)?.into_iter().map(Address::from).collect())
}

impl ListChange {
    fn apply(&self, state: &mut dyn State, role: Role, is_restricted: &mut bool) {
        *is_restricted = self.restrict.unwrap_or(*is_restricted);
        self.add.iter().for_each(|address| role.set(state, *address, true));
        self.remove.iter().for_each(|address| role.set(state, *address, false));
    }
}

impl Change {
    /// Checks that a chain could run after it.
    pub fn check(&self) -> Result<(), Problem> {
        let in_range = |limit| check_range("block_gas_limit", limit, BLOCK_GAS_LIMITS);
        self.block_gas_limit.map_or(Ok(()), in_range)
    }

    /// One validator's consent, for the chain with this genesis hash.
    pub fn approve(
        &self,
        genesis_hash: Hash,
        signer: ValidatorIndex,
        keys: &dyn Signer,
    ) -> Approval {
        Approval { signer, signature: keys.sign_proposal(&self.signed_bytes(genesis_hash)) }
    }

    /// Whether a validator of `epoch` gave this approval.
    pub fn is_approved_by(&self, epoch: &Epoch, approval: &Approval) -> bool {
        let message = self.signed_bytes(epoch.spec().genesis_hash());
        epoch.keyring().verify_proposal(approval.signer, &message, &approval.signature)
    }

    /// The transaction that carries it, for `fhs_sendTransaction`.
    pub fn transaction(&self, mut approvals: Vec<Approval>) -> Transaction {
        approvals.sort_by_key(|approval| approval.signer);
        Transaction::new(fhs_consensus::encode(&(MAGIC, VERSION, self, approvals)))
    }

    fn signed_bytes(&self, genesis_hash: Hash) -> Hash {
        Hash::tagged("fhs/v1/evm-change", &(genesis_hash, self))
    }

    /// Carries it out in the block with this number, and returns the new rules.
    pub(crate) fn apply(&self, state: &mut dyn State, block: u64) -> Rules {
        let mut rules = Rules::read(state);
        rules.last_change = Some((block, rules.gas_in(block)));
        rules.changes = self.number;
        rules.gas.price = self.gas_price.unwrap_or(rules.gas.price);
        rules.gas.block_limit = self.block_gas_limit.unwrap_or(rules.gas.block_limit);
        self.senders.apply(state, Role::Sender, &mut rules.restricts_senders);
        self.deployers.apply(state, Role::Deployer, &mut rules.restricts_deployers);
        rules.write(state);
        rules
    }
}

/// A change with the approvals that it claims, in the order of their signers.
#[derive(BorshDeserialize)]
pub(crate) struct Approved {
    pub(crate) change: Change,
    pub(crate) approvals: Vec<Approval>,
}

impl Approved {
    /// `None` if the bytes do not claim to be a change.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Result<Self, Rejection>> {
        Some(match bytes.strip_prefix(&MAGIC)? {
            [VERSION, rest @ ..] => (borsh::from_slice::<Self>(rest).ok())
                .filter(|approved| approved.change.check().is_ok())
                .ok_or(Rejection::Malformed),
            [found, ..] => Err(Rejection::UnknownVersion { found: *found }),
            [] => Err(Rejection::Malformed),
        })
    }

    pub(crate) fn gas(&self) -> u64 {
        APPROVAL_GAS * self.approvals.len() as u64
    }

    /// Signatures come last, and the first false one ends the check.
    pub(crate) fn verify(&self, epoch: Option<&Epoch>, rules: &Rules) -> Result<(), Fault> {
        let Self { change, approvals } = self;
        let epoch = epoch.ok_or(Fault::NoQuorum)?;
        if change.epoch != epoch.number() || change.number.checked_sub(1) != Some(rules.changes) {
            return Err(Fault::StaleChange);
        }
        let signers = approvals.iter().filter_map(|it| epoch.validator(it.signer).ok());
        let message = change.signed_bytes(epoch.spec().genesis_hash());
        let is_signed =
            |it: &Approval| epoch.keyring().verify_proposal(it.signer, &message, &it.signature);
        let has_quorum = approvals.is_sorted_by(|a, b| a.signer < b.signer)
            && signers.map(|validator| validator.weight).sum::<u64>() >= epoch.quorum()
            && approvals.iter().all(is_signed);
        if has_quorum { Ok(()) } else { Err(Fault::NoQuorum) }
    }
}
