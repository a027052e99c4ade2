//! The files that operators write and exchange: genesis, validator entries, account lists and keys.
//!
//! A [`Genesis`] defines a chain, and its hash names that chain in every signature. A [`Home`] is
//! one node's directory. Every file is read through [`text`], which takes it however an editor
//! saved it, and otherwise names the file, the place and the cause.

mod accounts;
mod address;
pub mod amount;
mod error;
mod genesis;
mod home;
mod keys;
pub mod params;
mod recoveries;
mod settings;
pub mod text;
mod trim;
pub mod validator;
mod versions;

pub use accounts::{Allocation, read_accounts_csv};
pub use address::{Address, AddressError};
pub use error::{Error, Problem};
pub use genesis::Genesis;
pub use home::{Home, Keys};
pub use keys::{AccountKey, KeyFile, NetworkSecret, Passphrase, PublicKey, ValidatorSecret};
pub use settings::parse_settings;
pub use versions::{GENESIS_VERSION, KEY_FILE_VERSION};
