//! Transactions that consensus itself carries out: evidence and validator changes.

use std::io;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::Signer;
use crate::error::{at_most, ensure};
use crate::limits::{MAX_SYSTEM_TRANSACTION_BYTES, PROTOCOL_VERSION};
use crate::{
    Epoch, EpochConfig, Evidence, Hash, Invalid, ProposalSignature, Transaction, ValidatorIndex,
    encode,
};

/// Opens every system transaction. No UTF-8 text starts this way.
const MAGIC: [u8; 8] = *b"\xfffhs-sys";

/// What a system transaction asks for.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum SystemCall {
    /// Ban the validator that the evidence convicts.
    Ban(Evidence),
    /// End the epoch.
    Change(Change),
}

/// A [`SystemCall`] with its bytes: a fixed prefix, the version, and the call in Borsh.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SystemTransaction {
    transaction: Transaction,
    call: Arc<SystemCall>,
}

impl SystemTransaction {
    /// Encodes `call`.
    pub fn new(call: SystemCall) -> Self {
        let transaction = Transaction::new(encode(&(MAGIC, PROTOCOL_VERSION, &call)));
        Self { transaction, call: Arc::new(call) }
    }

    /// Whether `bytes` claim to be a system transaction. Such bytes never reach an application.
    pub fn is_system(bytes: &[u8]) -> bool {
        bytes.starts_with(&MAGIC)
    }

    /// Decodes `transaction`. No signature is checked.
    pub fn parse(transaction: &Transaction) -> Result<Self, Invalid> {
        const WHAT: &str = "system transaction";
        let bytes = transaction.bytes();
        at_most("the system transaction's size", bytes.len(), MAX_SYSTEM_TRANSACTION_BYTES)?;
        let Some([found, call @ ..]) = bytes.strip_prefix(&MAGIC) else {
            return Err(Invalid::malformed(WHAT, "it lacks the prefix"));
        };
        let (found, known) = (*found, PROTOCOL_VERSION);
        ensure(found == known, Invalid::Version { found, known })?;
        let call = borsh::from_slice(call).map_err(|cause| Invalid::malformed(WHAT, cause))?;
        Ok(Self { transaction: transaction.detached(), call: Arc::new(call) })
    }

    /// The SHA-256 of its bytes.
    pub fn hash(&self) -> Hash {
        self.transaction.hash()
    }

    /// Its bytes and hash.
    pub fn transaction(&self) -> &Transaction {
        &self.transaction
    }

    /// What it asks for.
    pub fn call(&self) -> &SystemCall {
        &self.call
    }

    /// The change that it holds, if it is one.
    pub fn change(&self) -> Option<&Change> {
        match self.call() {
            SystemCall::Change(change) => Some(change),
            SystemCall::Ban(_) => None,
        }
    }
}

impl BorshSerialize for SystemTransaction {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        self.transaction.bytes()[..].serialize(writer)
    }
}

impl BorshDeserialize for SystemTransaction {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        Self::parse(&Transaction::new(Vec::<u8>::deserialize_reader(reader)?))
            .map_err(|cause| io::Error::new(io::ErrorKind::InvalidData, cause))
    }
}

/// One validator's consent to one change in one epoch.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Approval {
    /// Who approves, in the set that is being replaced.
    pub signer: ValidatorIndex,
    /// By the signer's proposal key.
    pub signature: ProposalSignature,
}

impl Approval {
    fn signed_bytes(current: &Epoch, next: &EpochConfig) -> Hash {
        current.spec().signed_bytes("fhs/v1/approval", current.number(), &next.hash())
    }

    /// Approves of `next` following `current`.
    pub fn sign(
        current: &Epoch,
        next: &EpochConfig,
        signer: ValidatorIndex,
        keys: &dyn Signer,
    ) -> Self {
        Self { signer, signature: keys.sign_proposal(&Self::signed_bytes(current, next)) }
    }

    /// Checks this approval alone.
    pub fn verify(&self, current: &Epoch, next: &EpochConfig) -> Result<(), Invalid> {
        self.verify_bytes(current, &Self::signed_bytes(current, next))
    }

    fn verify_bytes(&self, current: &Epoch, message: &Hash) -> Result<(), Invalid> {
        let valid = current.keyring().verify_proposal(self.signer, message, &self.signature);
        ensure(valid, Invalid::Signature { what: "approval" })
    }
}

/// The next epoch's validators and parameters, approved by a quorum of the current set.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Change {
    /// The next epoch, whole.
    pub next: EpochConfig,
    /// In the order of their signers.
    pub approvals: Vec<Approval>,
}

impl Change {
    /// Checks the approvals, and that the next epoch could run.
    pub fn verify(&self, current: &Epoch) -> Result<(), Invalid> {
        self.check_follows(current)?;
        let signers: Vec<_> = self.approvals.iter().map(|approval| approval.signer).collect();
        ensure(signers.is_sorted_by(|a, b| a < b), Invalid::ApprovalOrder)?;
        current.require_quorum(&signers)?;
        let message = Approval::signed_bytes(current, &self.next);
        self.approvals.iter().try_for_each(|approval| approval.verify_bytes(current, &message))?;
        Epoch::new(current.spec().clone(), self.next.clone(), current.anchor()).map(drop)
    }

    pub(crate) fn check_follows(&self, current: &Epoch) -> Result<(), Invalid> {
        let (found, expected) = (self.next.number, current.number() + 1);
        ensure(found == expected, Invalid::Epoch { found, expected })
    }
}
