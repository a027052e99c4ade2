//! Ethereum's signed transactions: reading them, and making them.

use alloy_consensus::transaction::{RlpEcdsaDecodableTx, RlpEcdsaEncodableTx};
use alloy_consensus::{SignableTransaction, TxEip1559, TxEip2930, TxLegacy};
use alloy_primitives::{Address, B256, Bytes, Signature, TxKind, U256};
use fhs_consensus::Transaction;
use fhs_ledger::Rejection;
use revm::context::TxEnv;
use secp256k1::ecdsa::RecoveryId;
use secp256k1::{Message, SECP256K1, SecretKey};

use crate::fault::Fault;
use crate::recovery::{Seal, address_of};

/// A legacy, access-list or EIP-1559 transaction, taken apart.
pub(crate) struct Signed {
    pub(crate) unsigned: Box<dyn SignableTransaction<Signature>>,
    pub(crate) signature: Signature,
}

impl Signed {
    /// No signature is checked.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, Rejection> {
        match bytes {
            [1, rest @ ..] => Self::parse_as::<TxEip2930>(rest),
            [2, rest @ ..] => Self::parse_as::<TxEip1559>(rest),
            [0xc0..=0xfe, ..] => Self::parse_as::<TxLegacy>(bytes),
            [0..=0x7f, 0xc0..=0xff, ..] => Err(Fault::UnsupportedType.into()),
            _ => Err(Rejection::Malformed),
        }
    }

    fn parse_as<T>(mut rest: &[u8]) -> Result<Self, Rejection>
    where
        T: RlpEcdsaDecodableTx + SignableTransaction<Signature>,
    {
        match T::rlp_decode_with_signature(&mut rest) {
            Ok((unsigned, signature)) if rest.is_empty() => {
                Ok(Self { unsigned: Box::new(unsigned), signature })
            }
            _ => Err(Rejection::Malformed),
        }
    }

    pub(crate) fn seal(&self) -> Seal {
        Seal { signature: self.signature, hash: self.unsigned.signature_hash() }
    }

    pub(crate) fn recover(&self) -> Result<Address, Rejection> {
        self.seal().signer()
    }

    /// The most that it can take from its sender.
    pub(crate) fn max_cost(&self) -> U256 {
        let gas = U256::from(self.unsigned.gas_limit());
        (gas * U256::from(self.unsigned.max_fee_per_gas())).saturating_add(self.unsigned.value())
    }

    /// The same as revm takes it.
    pub(crate) fn environment(&self, caller: Address) -> TxEnv {
        let unsigned = &*self.unsigned;
        TxEnv {
            tx_type: unsigned.ty(),
            caller,
            gas_limit: unsigned.gas_limit(),
            gas_price: unsigned.max_fee_per_gas(),
            kind: unsigned.kind(),
            value: unsigned.value(),
            data: unsigned.input().clone(),
            nonce: unsigned.nonce(),
            chain_id: unsigned.chain_id(),
            access_list: unsigned.access_list().cloned().unwrap_or_default(),
            gas_priority_fee: unsigned.max_priority_fee_per_gas(),
            blob_hashes: Vec::new(),
            max_fee_per_blob_gas: 0,
            authorization_list: Vec::new(),
        }
    }
}

/// What an EIP-1559 transaction asks for. It offers no tip.
#[derive(Clone, Debug, Default)]
pub struct Call {
    /// The chain.
    pub chain_id: u64,
    /// The sender's nonce.
    pub nonce: u64,
    /// The recipient, or `None` to create a contract.
    pub to: Option<Address>,
    /// In wei.
    pub value: U256,
    /// The call's data, or the contract's creation code.
    pub input: Bytes,
    /// The most gas that it may use.
    pub gas: u64,
    /// The most that it pays for each.
    pub gas_price: u128,
}

/// An Ethereum account's private key, for devnets, load and tests.
#[derive(Clone)]
pub struct Wallet {
    secret: SecretKey,
    address: Address,
}

impl Wallet {
    /// `None` for the few values that are not keys, such as zero.
    pub fn new(private_key: B256) -> Option<Self> {
        let secret = SecretKey::from_byte_array(private_key.0).ok()?;
        Some(Self { secret, address: address_of(&secret.public_key(SECP256K1)) })
    }

    /// Its account.
    pub fn address(&self) -> Address {
        self.address
    }

    /// The key itself.
    pub fn private_key(&self) -> B256 {
        self.secret.secret_bytes().into()
    }

    /// The bytes for `eth_sendRawTransaction`.
    pub fn sign(&self, call: Call) -> Transaction {
        let unsigned = TxEip1559 {
            chain_id: call.chain_id,
            nonce: call.nonce,
            gas_limit: call.gas,
            max_fee_per_gas: call.gas_price,
            to: call.to.map_or(TxKind::Create, TxKind::Call),
            value: call.value,
            input: call.input,
            ..TxEip1559::default()
        };
        let message = Message::from_digest(unsigned.signature_hash().0);
        let (id, bytes) =
            SECP256K1.sign_ecdsa_recoverable(message, &self.secret).serialize_compact();
        let signature = Signature::from_bytes_and_parity(&bytes, id == RecoveryId::One);
        let mut encoded = Vec::with_capacity(unsigned.eip2718_encoded_length(&signature));
        unsigned.eip2718_encode(&signature, &mut encoded);
        Transaction::new(encoded)
    }
}
