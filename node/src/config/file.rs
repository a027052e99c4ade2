//! Reads and writes the file.

use std::path::Path;

use fhs_genesis::{Error, Problem, text};

use super::{Config, overrides, template};

impl Config {
    /// Reads and checks a config file. Paths in it are relative to its directory.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let text = text::read(path, text::SMALL_FILE_BYTES)?;
        let mut config = Self::parse(&text).map_err(|problem| problem.in_file(path))?;
        if let (Some(file), Some(directory)) = (&mut config.rpc.token_file, path.parent()) {
            *file = directory.join(&*file);
        }
        Ok(config)
    }

    /// Writes a new config file, with every setting and what it is for.
    pub fn write(&self, path: &Path) -> Result<(), Error> {
        self.check().map_err(|problem| problem.in_file(path))?;
        text::create(path, &template::render(self))
    }

    pub(super) fn parse(text: &str) -> Result<Self, Problem> {
        let config: Self = text::parse_toml(text).map_err(overrides::name_the_table)?;
        config.check().map(|()| config)
    }
}
