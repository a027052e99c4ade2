//! Key files, and the keys of a home.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::os::unix::fs::PermissionsExt;

use fhs_genesis::*;

const SEED: [u8; 32] = [0xab; 32];

fn passphrase(text: &str) -> Passphrase {
    text.to_owned().into()
}

#[test]
fn a_key_file_is_private_and_never_overwritten() {
    let directory = tempfile::tempdir().unwrap();
    let (path, key) = (directory.path().join("new/a.key"), AccountKey::generate());
    key.write(&path, None).unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(matches!(AccountKey::generate().write(&path, None), Err(Error::Exists { .. })));
    assert_eq!(AccountKey::read(&path, None).unwrap().address(), key.address());
    assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 1, "a secret is left over");
    let error = NetworkSecret::read(&path, None).unwrap_err().to_string();
    assert!(error.contains("wrong kind of key: account, not network"), "{error}");
}

#[test]
fn an_encrypted_key_opens_only_with_its_passphrase() {
    let directory = tempfile::tempdir().unwrap();
    let (path, key) = (directory.path().join("a.key"), AccountKey::from_seed(&SEED));
    key.write(&path, Some(&passphrase("right"))).unwrap();
    let text = fs::read_to_string(&path).unwrap();
    assert!(!text.contains("abababab"));
    assert_eq!(KeyFile::read(&path).unwrap().public(), PublicKey::Account(key.address()));
    assert!(matches!(AccountKey::read(&path, None), Err(Error::PassphraseNeeded { .. })));
    let wrong = AccountKey::read(&path, Some(&passphrase("wrong")));
    assert!(matches!(wrong, Err(Error::WrongPassphrase { .. })));
    assert_eq!(AccountKey::read(&path, Some(&passphrase("right"))).unwrap().seed(), &SEED);

    fs::write(&path, text.replace("65536", "4000000000")).unwrap();
    assert!(KeyFile::read(&path).unwrap_err().to_string().contains("too much memory"));
}

#[test]
fn no_error_and_no_debug_output_shows_the_secret() {
    let directory = tempfile::tempdir().unwrap();
    let (path, key) = (directory.path().join("a.key"), AccountKey::from_seed(&SEED));
    key.write(&path, None).unwrap();
    let shown = format!("{key:?} {:?} {:?}", KeyFile::read(&path), passphrase("abababab"));
    assert!(!shown.contains("abababab") && !shown.contains("171, 171"), "{shown}");

    let (text, secret) = (fs::read_to_string(&path).unwrap(), "ab".repeat(32));
    for (damaged, cause) in [
        (text.replace("abab\"", "abac\""), "does not match the public key"),
        (text.replace("abab\"", "ab\""), "expected 64 hex digits"),
        (text.replace("\"secret\"", "\"encrypted\""), "does not belong here"),
        (text.replace("\"secret\": ", ""), "does not belong here"),
        (text.replace("\"version\": 1", "\"version\": 2"), "newer"),
        (secret, "expected a JSON object"),
    ] {
        fs::write(&path, damaged).unwrap();
        let error = AccountKey::read(&path, None).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert!(!format!("{error} {error:?}").contains("abababab"), "{error}");
    }
}

#[test]
fn a_key_file_reads_the_same_once_retyped() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.key");
    NetworkSecret::from_seed(&SEED).write(&path, None).unwrap();
    let text = fs::read_to_string(&path).unwrap().replace("abab", "ABAB").replace(": \"", ": \" ");
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    fs::write(&path, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    assert_eq!(NetworkSecret::read(&path, None).unwrap().seed(), &SEED);
}

#[test]
fn open_keys_follow_the_directory() {
    let directory = tempfile::tempdir().unwrap();
    let home = Home::new(directory.path().join("home"));
    home.create(&NetworkSecret::generate(), None).unwrap();
    assert_eq!(home.keys_dir().metadata().unwrap().permissions().mode() & 0o777, 0o700);
    let keys = home.keys(Some(passphrase("right"))).unwrap();
    let seeds = || keys.validators().unwrap().iter().map(|it| it.seed()[0]).collect::<Vec<_>>();
    let add = |number, passphrase: Option<&Passphrase>| {
        home.add_validator_key(&ValidatorSecret::from_seed(&[number; 32]), passphrase).unwrap()
    };
    assert!(seeds().is_empty() && !home.is_encrypted().unwrap());

    let first = add(1, None);
    assert_eq!(seeds(), [1]);
    assert!(add(2, Some(&passphrase("right"))).ends_with("validator-2.key"));
    fs::remove_file(first).unwrap();
    assert!(add(3, None).ends_with("validator-3.key"));
    assert_eq!(seeds(), [2, 3]);
    assert!(home.is_encrypted().unwrap());
    assert!(matches!(home.keys(None), Err(Error::PassphraseNeeded { .. })));
}
