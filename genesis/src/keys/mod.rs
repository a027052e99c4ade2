//! The three kinds of secret. Each is 32 random bytes, and none is ever printed.

mod encryption;
mod file;
mod public;
mod secret;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use ed25519_zebra::SigningKey;
use fhs_consensus::crypto::{SecretKeys, Signer};
use fhs_consensus::{NetworkKey, Validator};
use zeroize::Zeroize;

pub use self::encryption::Passphrase;
pub use self::file::KeyFile;
pub use self::public::PublicKey;
use self::secret::{Seed, random};
use crate::{Address, Error};

/// Signs an account's transactions.
#[derive(Clone)]
pub struct AccountKey(SigningKey);

impl AccountKey {
    /// The key with this Ed25519 seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from(*seed))
    }

    /// The account that it signs for.
    pub fn address(&self) -> Address {
        Address(self.0.verification_key().into())
    }

    /// An Ed25519 signature.
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).into()
    }

    /// The Ed25519 seed.
    pub fn seed(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    fn public(&self) -> PublicKey {
        PublicKey::Account(self.address())
    }
}

impl Drop for AccountKey {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// Proves a node's identity to its peers.
#[derive(Clone)]
pub struct NetworkSecret(Seed);

impl NetworkSecret {
    /// The key with this Ed25519 seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Seed::new(*seed))
    }

    /// What peers know the node by.
    pub fn network_key(&self) -> NetworkKey {
        NetworkKey(SigningKey::from(*self.0).verification_key().into())
    }

    /// The Ed25519 seed.
    pub fn seed(&self) -> &[u8; 32] {
        &self.0
    }

    fn public(&self) -> PublicKey {
        PublicKey::Network(self.network_key())
    }
}

/// The one secret behind a validator's proposal key and vote key.
#[derive(Clone)]
pub struct ValidatorSecret {
    seed: Seed,
    keys: Arc<SecretKeys>,
}

impl ValidatorSecret {
    /// The keys that derive from this seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self { seed: Seed::new(*seed), keys: Arc::new(SecretKeys::from_seed(seed)) }
    }

    /// What signs proposals, votes and approvals.
    pub fn signer(&self) -> Arc<SecretKeys> {
        self.keys.clone()
    }

    /// The public entry, of weight 1, for a validator with these keys.
    pub fn entry(&self, name: &str, address: &str, network_key: NetworkKey) -> Validator {
        Validator {
            name: name.to_owned(),
            weight: 1,
            address: address.to_owned(),
            network_key,
            proposal_key: self.keys.proposal_key(),
            vote_key: self.keys.vote_key(),
            proof_of_possession: self.keys.proof_of_possession(),
        }
    }

    /// The seed.
    pub fn seed(&self) -> &[u8; 32] {
        &self.seed
    }

    fn public(&self) -> PublicKey {
        PublicKey::Validator(self.keys.proposal_key())
    }
}

macro_rules! secret {
    ($name:ident, $kind:expr) => {
        impl $name {
            /// A new key from the operating system's randomness.
            pub fn generate() -> Self {
                Self::from_seed(&Seed::new(random()))
            }

            /// Reads a key file. The passphrase is used only if the file is encrypted.
            pub fn read(
                path: impl AsRef<Path>,
                passphrase: Option<&Passphrase>,
            ) -> Result<Self, Error> {
                Self::open(&KeyFile::read(path)?, passphrase)
            }

            /// Writes a new file that only its owner can read, encrypted if there is a passphrase.
            pub fn write(
                &self,
                path: impl AsRef<Path>,
                passphrase: Option<&Passphrase>,
            ) -> Result<(), Error> {
                file::write(path.as_ref(), self.public(), self.seed(), passphrase)
            }

            /// Takes the secret out of a key file that was read already.
            pub fn open(file: &KeyFile, passphrase: Option<&Passphrase>) -> Result<Self, Error> {
                let key = Self::from_seed(&*file.seed($kind, passphrase)?);
                file.check_matches(key.public()).map(|()| key)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({})", stringify!($name), self.public())
            }
        }
    };
}

secret!(AccountKey, public::ACCOUNT);
secret!(NetworkSecret, public::NETWORK);
secret!(ValidatorSecret, public::VALIDATOR);
