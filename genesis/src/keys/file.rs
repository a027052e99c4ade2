//! The JSON form of a key.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::encryption::{Encrypted, Passphrase};
use super::public::{ACCOUNT, NETWORK, PublicKey, VALIDATOR};
use super::secret::{Hex, Seed};
use crate::{Error, KEY_FILE_VERSION, Problem, amount, text};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents {
    #[serde(deserialize_with = "amount::deserialize_u64")]
    version: u64,
    #[serde(deserialize_with = "text::word")]
    kind: String,
    public: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<Hex<32>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    encrypted: Option<Encrypted>,
}

/// A key file of any kind, with its secret not yet taken out.
#[derive(Clone, PartialEq)]
pub struct KeyFile {
    path: PathBuf,
    public: PublicKey,
    contents: Contents,
}

impl KeyFile {
    /// Reads a key file. This needs no passphrase.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let text = Zeroizing::new(text::read(path, text::SMALL_FILE_BYTES)?);
        let contents: Contents =
            text::parse_json(path, &text, KEY_FILE_VERSION).map_err(without_values)?;
        let public = contents.check().map_err(|problem| problem.in_file(path))?;
        Ok(Self { path: path.to_owned(), public, contents })
    }

    /// Where it was read from.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The kind of key, and its public half.
    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// Whether taking the secret out needs a passphrase.
    pub fn is_encrypted(&self) -> bool {
        self.contents.encrypted.is_some()
    }

    pub(super) fn seed(&self, kind: &str, passphrase: Option<&Passphrase>) -> Result<Seed, Error> {
        let (path, found) = (self.path.clone(), self.public.kind());
        if found != kind {
            let cause = format!("this file holds the wrong kind of key: {found}, not {kind}");
            return Err(Problem::new(cause).in_file(&path));
        }
        match (&self.contents.secret, &self.contents.encrypted, passphrase) {
            (Some(secret), ..) => Ok(Seed::new(secret.0)),
            (_, Some(encrypted), Some(passphrase)) => encrypted
                .open(passphrase, &label(self.public))
                .ok_or(Error::WrongPassphrase { path }),
            _ => Err(Error::PassphraseNeeded { path }),
        }
    }

    /// Any 32 bytes are a valid seed, so only the public half shows that a secret was damaged.
    pub(super) fn check_matches(&self, derived: PublicKey) -> Result<(), Error> {
        let cause = "the secret does not match the public key; restore the file from a backup";
        if derived == self.public { Ok(()) } else { Err(Problem::new(cause).in_file(&self.path)) }
    }
}

impl fmt::Debug for KeyFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyFile").field("path", &self.path).finish_non_exhaustive()
    }
}

impl Contents {
    fn check(&self) -> Result<PublicKey, Problem> {
        if self.secret.is_some() == self.encrypted.is_some() {
            return Err(Problem::new("expected exactly one of the keys secret and encrypted"));
        }
        if self.encrypted.as_ref().is_some_and(|encrypted| !encrypted.is_affordable()) {
            return Err(Problem::at("encrypted", "it asks for too much memory or time"));
        }
        let bad = |cause: &dyn fmt::Display| Problem::at("public", cause);
        match &self.kind[..] {
            ACCOUNT => self.public.parse().map(PublicKey::Account).map_err(|e| bad(&e)),
            NETWORK => self.public.parse().map(PublicKey::Network).map_err(|e| bad(&e)),
            VALIDATOR => self.public.parse().map(PublicKey::Validator).map_err(|e| bad(&e)),
            _ => Err(Problem::at("kind", "expected account, network or validator")),
        }
    }
}

/// A parser quotes a value that it did not expect, and here that could be the secret.
fn without_values(error: Error) -> Error {
    let may_be_secret =
        |text: &str| text.split(|c: char| !c.is_ascii_hexdigit()).any(|it| it.len() >= 16);
    match error {
        Error::Content { path, problem } if may_be_secret(&problem.to_string()) => {
            let line = problem.to_string().split([',', ':']).next().map(str::to_owned);
            Problem::at(line.unwrap_or_default(), "a value does not belong here").in_file(&path)
        }
        other => other,
    }
}

fn label(public: PublicKey) -> String {
    format!("fhs/v1/key/{}/{public}", public.kind())
}

pub(super) fn write(
    path: &Path,
    public: PublicKey,
    seed: &[u8; 32],
    passphrase: Option<&Passphrase>,
) -> Result<(), Error> {
    let contents = Contents {
        version: KEY_FILE_VERSION,
        kind: public.kind().into(),
        public: public.to_string(),
        secret: passphrase.is_none().then(|| Hex(*seed)),
        encrypted: passphrase.map(|passphrase| Encrypted::seal(seed, passphrase, &label(public))),
    };
    text::create_secret(path, &Zeroizing::new(text::pretty(&contents)))
}
