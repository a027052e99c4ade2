use std::fs;

use toml::Table;

use super::*;

fn refusal(text: &str) -> String {
    Config::parse(text).unwrap_err().to_string()
}

#[test]
fn the_template_has_every_setting_with_its_default() {
    let defaults = Table::try_from(Config::default()).unwrap();
    let settings: Vec<_> = template::settings().collect();
    for (table, keys) in &defaults {
        for (key, value) in keys.as_table().unwrap() {
            let listed = settings.iter().find(|it| (it.table, it.key) == (table, key));
            assert_eq!(listed.map(|it| &it.value), Some(value), "{table}.{key}");
        }
    }
    let unset = settings.iter().filter(|it| it.find(&defaults).is_none()).map(|it| it.name());
    let optional = [
        "network.signer",
        "sync.checkpoint",
        "storage.keep_blocks",
        "storage.mark_dir",
        "rpc.token_file",
        "rpc.read_threads",
    ];
    assert_eq!(unset.collect::<Vec<_>>(), optional);
}

#[test]
fn the_manual_has_every_setting_with_its_default() {
    let manual = include_str!("../../../docs/configuration.md");
    let defaults = Table::try_from(Config::default()).unwrap();
    for setting in template::settings() {
        let default = setting.find(&defaults).map_or("unset".into(), |it| format!("`{it}`"));
        let row = format!("| `{}` | {default} |", setting.name());
        assert!(manual.contains(&row), "docs/configuration.md lacks {row}");
    }
}

#[test]
fn reads_what_it_writes_however_it_is_saved_again() {
    let mut config = Config::default();
    config.set("network.allow", &format!("{}, {}", "ab".repeat(32), "CD".repeat(32))).unwrap();
    config.set("network.addresses", "{ node1 = 'a.example:1' }").unwrap();
    config.set("storage.keep_blocks", "5_000").unwrap();
    assert_eq!((config.network.allow.len(), config.storage.keep_blocks), (2, Some(5000)));

    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("config.toml");
    config.write(&path).unwrap();
    assert_eq!(Config::read(&path).unwrap(), config);

    let text = fs::read_to_string(&path).unwrap().replace('\n', " \r\n").replace("\"127", "\" 127");
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write::<_, Vec<u8>>(&path, utf16).unwrap();
    assert_eq!(Config::read(&path).unwrap(), config);
}

#[test]
fn a_token_file_is_relative_to_the_config() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("config.toml");
    fs::write(&path, "rpc.token_file = 'token'").unwrap();
    assert_eq!(Config::read(&path).unwrap().rpc.token_file, Some(directory.path().join("token")));
}

#[test]
fn a_mistake_is_named_with_its_place() {
    for (text, message) in [
        (
            "[rpc]\n\nlisen = ''",
            "line 3 (rpc.lisen): unknown key \"lisen\"; did you mean \"listen\"",
        ),
        ("[mempol]", "did you mean \"mempool\""),
        ("[log]\nkeep_blocks = 9", "unknown key \"keep_blocks\"; it belongs under [storage]"),
        ("[log]\nformat = 'jsno'", "did you mean \"json\""),
        ("[rpc]\nlisten = '7601'", "line 2 (rpc.listen): invalid socket address"),
        ("[log]\nlevel = 'a'\nlevel = 'b'", "line 3: duplicate key"),
        ("mempool.ttl_seconds = 0", "mempool.ttl_seconds: is 0; use 1 to"),
        ("rpc.listen = '0.0.0.0:7600'", "rpc.listen: network.listen has port 7600 too"),
    ] {
        assert!(refusal(text).contains(message), "{text}: {}", refusal(text));
    }
}

#[test]
fn the_environment_overrides_and_a_slip_is_pointed_out() {
    let mut config = Config::parse("mempool.ttl_seconds = 5\nstorage.keep_blocks = 900").unwrap();
    let variables = [
        ("FHS_MEMPOOL_TTL_SECONDS", "7"),
        ("FHS_STORAGE_KEEP_BLOCKS", ""),
        ("FHS_RPC_LISTEN", "[::1]:9000"),
        ("FHS_LOG_LEVL", "debug"),
        ("FHS_HOME", "elsewhere"),
    ];
    let owned = |(name, value): (&str, &str)| (name.to_owned(), value.to_owned());
    let warnings = config.set_from_environment(variables.map(owned)).unwrap();
    assert_eq!((config.mempool.ttl_seconds, config.storage.keep_blocks), (7, None));
    assert_eq!(config.rpc.listen.to_string(), "[::1]:9000");
    assert_eq!(
        warnings,
        ["FHS_LOG_LEVL is not a setting, and is ignored; did you mean FHS_LOG_LEVEL?"]
    );

    let error = config.set_from_environment([owned(("FHS_NETWORK_OPEN", "maybe"))]).unwrap_err();
    assert!(error.to_string().starts_with("FHS_NETWORK_OPEN: invalid type"), "{error}");
}
