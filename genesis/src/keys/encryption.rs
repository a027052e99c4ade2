//! A seed under a passphrase: Argon2id, then ChaCha20-Poly1305.

use std::fmt;

use argon2::{Algorithm, Argon2, Version};
use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{ChaCha20Poly1305, KeyInit};
use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::secret::{Hex, Seed, random};
use crate::text;

/// The second setting that RFC 9106 recommends.
const MEMORY_KIB: u32 = 64 << 10;
const PASSES: u32 = 3;
const LANES: u32 = 4;

/// A file chooses its own cost, so that it can rise; these keep it from exhausting the machine.
const MAX_MEMORY_KIB: u32 = 1 << 20;
const MAX_PASSES: u32 = 16;
const MAX_LANES: u32 = 16;

/// What encrypts key files. It is wiped from memory when dropped, and never printed.
///
/// Spaces at its ends do not count, nor does whether an accent is a character of its own.
#[derive(Clone)]
pub struct Passphrase(Zeroizing<String>);

impl From<String> for Passphrase {
    fn from(text: String) -> Self {
        Self(Zeroizing::new(text))
    }
}

impl Passphrase {
    /// The form that new keys are encrypted with, and then the others that an older key may have.
    fn spellings(&self) -> Vec<Zeroizing<String>> {
        let mut spellings: Vec<Zeroizing<String>> = Vec::new();
        for text in [text::trim(&self.0), self.0.trim_end(), &self.0] {
            let composed = ComposingNormalizerBorrowed::new_nfc().normalize(text);
            let decomposed = DecomposingNormalizerBorrowed::new_nfd().normalize(text);
            for spelling in
                [composed, text.into(), decomposed].map(|it| Zeroizing::new(it.into_owned()))
            {
                if !spellings.contains(&spelling) && spelling.is_empty() == self.0.is_empty() {
                    spellings.push(spelling);
                }
            }
        }
        spellings
    }
}

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Passphrase(..)")
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Scheme {
    #[serde(rename = "argon2id_chacha20poly1305")]
    Argon2idChaCha20Poly1305,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub(super) struct Encrypted {
    #[serde(deserialize_with = "crate::text::word")]
    scheme: Scheme,
    memory_kib: u32,
    passes: u32,
    lanes: u32,
    salt: Hex<16>,
    nonce: Hex<12>,
    ciphertext: Hex<48>,
}

impl Encrypted {
    /// `label` is authenticated too, which ties the secret to the file's public half.
    pub(super) fn seal(seed: &[u8; 32], passphrase: &Passphrase, label: &str) -> Self {
        let mut sealed = Self {
            scheme: Scheme::Argon2idChaCha20Poly1305,
            memory_kib: MEMORY_KIB,
            passes: PASSES,
            lanes: LANES,
            salt: Hex(random()),
            nonce: Hex(random()),
            ciphertext: Hex([0; 48]),
        };
        let payload = Payload { msg: seed, aad: label.as_bytes() };
        let ciphertext = sealed
            .cipher(&passphrase.spellings()[0])
            .and_then(|cipher| cipher.encrypt(&sealed.nonce.0.into(), payload).ok())
            .expect("our own costs and sizes are valid");
        sealed.ciphertext.0.copy_from_slice(&ciphertext);
        sealed
    }

    pub(super) fn open(&self, passphrase: &Passphrase, label: &str) -> Option<Seed> {
        let plain = passphrase.spellings().iter().find_map(|spelling| {
            let payload = Payload { msg: &self.ciphertext.0, aad: label.as_bytes() };
            self.cipher(spelling)?.decrypt(&self.nonce.0.into(), payload).ok()
        })?;
        Zeroizing::new(plain)[..].try_into().ok().map(Seed::new)
    }

    pub(super) fn is_affordable(&self) -> bool {
        self.memory_kib <= MAX_MEMORY_KIB && self.passes <= MAX_PASSES && self.lanes <= MAX_LANES
    }

    fn cipher(&self, passphrase: &str) -> Option<ChaCha20Poly1305> {
        let costs = argon2::Params::new(self.memory_kib, self.passes, self.lanes, None).ok()?;
        let mut key = Zeroizing::new([0; 32]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, costs)
            .hash_password_into(passphrase.as_bytes(), &self.salt.0, &mut *key)
            .ok()?;
        ChaCha20Poly1305::new_from_slice(&*key).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEED: [u8; 32] = [7; 32];

    /// Encrypts with exactly these characters, as older releases did, and at little cost.
    fn sealed_verbatim(passphrase: &str) -> Encrypted {
        let mut sealed = Encrypted {
            scheme: Scheme::Argon2idChaCha20Poly1305,
            memory_kib: 8,
            passes: 1,
            lanes: 1,
            salt: Hex([1; 16]),
            nonce: Hex([2; 12]),
            ciphertext: Hex([0; 48]),
        };
        let cipher = sealed.cipher(passphrase).expect("valid costs");
        let ciphertext = cipher.encrypt(&sealed.nonce.0.into(), &SEED[..]).expect("a valid size");
        sealed.ciphertext.0.copy_from_slice(&ciphertext);
        sealed
    }

    fn opens(sealed: &Encrypted, passphrase: &str) -> bool {
        sealed.open(&passphrase.to_owned().into(), "").is_some_and(|seed| *seed == SEED)
    }

    #[test]
    fn a_passphrase_opens_its_key_however_it_is_saved() {
        let forms = ["café", "cafe\u{301}", "café  ", " cafe\u{301}\t"];
        for form in forms {
            let used = Passphrase::from(form.to_owned()).spellings().remove(0);
            assert!(forms.iter().all(|other| opens(&sealed_verbatim(&used), other)), "{form:?}");
            assert!(opens(&sealed_verbatim(form), form), "an older key: {form:?}");
            assert!(!opens(&sealed_verbatim(form), "cafe"), "{form:?}");
        }
        assert!(opens(&sealed_verbatim("cafe\u{301}"), "café "));
        assert!(opens(&sealed_verbatim(" "), " ") && !opens(&sealed_verbatim(""), " "));
    }
}
