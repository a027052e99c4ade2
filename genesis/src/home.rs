//! One node's directory, and the keys in it.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use fhs_consensus::Hash;
use fhs_consensus::crypto::SharedSigner;

use crate::{Error, Genesis, KeyFile, NetworkSecret, Passphrase, ValidatorSecret, recoveries};

/// The paths of one node's files. Making one touches nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Home(PathBuf);

impl Home {
    /// The home at `path`.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// The directory itself.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// `config.toml`: this node's own settings.
    pub fn config_file(&self) -> PathBuf {
        self.0.join("config.toml")
    }

    /// `genesis.json`.
    pub fn genesis_file(&self) -> PathBuf {
        self.0.join("genesis.json")
    }

    /// `recoveries.txt`: the hashes of the recovery blocks that the node trusts, one on each line.
    fn recoveries_file(&self) -> PathBuf {
        self.0.join("recoveries.txt")
    }

    /// The chain's genesis, [trusting](Genesis::trusting) the home's recoveries.
    pub fn read_genesis(&self) -> Result<Genesis, Error> {
        Ok(Genesis::read(self.genesis_file())?.trusting(recoveries::read(&self.recoveries_file())?))
    }

    /// Has the node trust a recovery block from its next start on.
    pub fn trust_recovery(&self, block: Hash) -> Result<(), Error> {
        recoveries::add(&self.recoveries_file(), block)
    }

    /// `validator.json`: the public entry for its newest validator key.
    pub fn validator_file(&self) -> PathBuf {
        self.0.join("validator.json")
    }

    /// `data/`: the database.
    pub fn data_dir(&self) -> PathBuf {
        self.0.join("data")
    }

    /// `keys/`: the secrets.
    pub fn keys_dir(&self) -> PathBuf {
        self.0.join("keys")
    }

    /// `keys/network.key`.
    pub fn network_key_file(&self) -> PathBuf {
        self.keys_dir().join("network.key")
    }

    /// `keys/link.key`: what a node with a signer is known by to that signer, and to its peers for
    /// as long as it stands by.
    pub fn link_key_file(&self) -> PathBuf {
        self.keys_dir().join("link.key")
    }

    /// `keys/signed.mark`: how far the keys have signed. It is kept with them, so that it outlives
    /// a wiped or restored `data/`.
    pub fn mark_file(&self) -> PathBuf {
        self.keys_dir().join("signed.mark")
    }

    /// Every `keys/validator*.key`, in the order of their names. A follower may have none.
    pub fn validator_key_files(&self) -> Result<Vec<PathBuf>, Error> {
        let failed = |cause| Error::Read { path: self.keys_dir(), cause };
        let mut paths = Vec::new();
        for entry in fs::read_dir(self.keys_dir()).map_err(failed)? {
            let entry = entry.map_err(failed)?;
            let is_key = |name: &str| name.starts_with("validator") && name.ends_with(".key");
            if entry.file_name().to_str().is_some_and(is_key) {
                paths.push(entry.path());
            }
        }
        paths.sort();
        Ok(paths)
    }

    /// Makes the home's directories and writes its network key, which must not exist yet.
    pub fn create(
        &self,
        network: &NetworkSecret,
        passphrase: Option<&Passphrase>,
    ) -> Result<(), Error> {
        for (path, mode) in [(self.data_dir(), 0o777), (self.keys_dir(), 0o700)] {
            let made = fs::DirBuilder::new().recursive(true).mode(mode).create(&path);
            made.map_err(|cause| Error::Write { path, cause })?;
        }
        network.write(self.network_key_file(), passphrase)
    }

    /// Writes one more validator key beside any others, and gives its path.
    pub fn add_validator_key(
        &self,
        secret: &ValidatorSecret,
        passphrase: Option<&Passphrase>,
    ) -> Result<PathBuf, Error> {
        let number = |path: &PathBuf| {
            let suffix = path.file_stem()?.to_str()?.strip_prefix("validator-")?;
            suffix.parse::<u32>().ok().map(u64::from)
        };
        let last = self.validator_key_files()?.iter().map(|path| number(path).unwrap_or(1)).max();
        let name = last.map_or("validator.key".into(), |n| format!("validator-{}.key", n + 1));
        let path = self.keys_dir().join(name);
        secret.write(&path, passphrase).map(|()| path)
    }

    /// Whether any of its keys needs a passphrase.
    pub fn is_encrypted(&self) -> Result<bool, Error> {
        let mut is_encrypted = KeyFile::read(self.network_key_file())?.is_encrypted();
        for path in self.validator_key_files()? {
            is_encrypted |= KeyFile::read(path)?.is_encrypted();
        }
        Ok(is_encrypted)
    }

    /// Opens all of its keys, so that a bad file or passphrase shows at once.
    pub fn keys(&self, passphrase: Option<Passphrase>) -> Result<Keys, Error> {
        let network = NetworkSecret::read(self.network_key_file(), passphrase.as_ref())?;
        let (link, opened) = Default::default();
        let keys = Keys { home: self.clone(), passphrase, network, link, opened };
        keys.validators().map(|_| keys)
    }
}

/// A home's keys. It keeps the passphrase, so that a running node can open a key added later.
#[derive(Clone, Debug)]
pub struct Keys {
    home: Home,
    passphrase: Option<Passphrase>,
    network: NetworkSecret,
    link: Arc<Mutex<Option<NetworkSecret>>>,
    /// Decrypting is slow by design, so a file that has not changed is not opened again.
    opened: Arc<Mutex<Vec<(KeyFile, ValidatorSecret)>>>,
}

impl Keys {
    /// The node's identity, as it was when the keys were opened.
    pub fn network(&self) -> &NetworkSecret {
        &self.network
    }

    /// Reads `keys/link.key`, which only a node with a signer has.
    pub fn link(&self) -> Result<NetworkSecret, Error> {
        let mut link = self.link.lock().unwrap_or_else(PoisonError::into_inner);
        let read = || NetworkSecret::read(self.home.link_key_file(), self.passphrase.as_ref());
        let secret = link.take().map_or_else(read, Ok)?;
        Ok(link.insert(secret).clone())
    }

    /// The validator keys that `keys/` holds now. Each call reads the directory again.
    pub fn validators(&self) -> Result<Vec<ValidatorSecret>, Error> {
        let mut opened = self.opened.lock().unwrap_or_else(PoisonError::into_inner);
        let mut current = Vec::new();
        for path in self.home.validator_key_files()? {
            let file = KeyFile::read(path)?;
            let secret = match opened.iter().find(|(known, _)| *known == file) {
                Some((_, secret)) => secret.clone(),
                None => ValidatorSecret::open(&file, self.passphrase.as_ref())?,
            };
            current.push((file, secret));
        }
        *opened = current;
        Ok(opened.iter().map(|(_, secret)| secret.clone()).collect())
    }

    /// [`Keys::validators`], as consensus takes them.
    pub fn signers(&self) -> Result<Vec<SharedSigner>, Error> {
        Ok(self.validators()?.iter().map(|secret| secret.signer() as SharedSigner).collect())
    }
}
