//! Imports run one way, between crates and between the folders of each daemon.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use regex::Regex;

use crate::files;

/// Each crate may import only those of earlier rows.
const LAYERS: [&[&str]; 11] = [
    &["blob"],
    &["runtime"],
    &["protocol"],
    &["intake"],
    &["store"],
    &["service"],
    &["substreams"],
    &["consumer-lib"],
    &["storage-node", "relocator", "companion"],
    &["shipper", "monitoring"],
    &["console", "query"],
];

/// In each, a folder may import only earlier ones. Other modules go anywhere that makes no cycle.
const DAEMONS: [(&str, &[&str]); 3] = [
    ("storage-node", &["disk", "membership", "replica", "coordinator", "repair", "api"]),
    ("relocator", &["spool", "batch", "journal", "push", "listen"]),
    ("companion", &["transform", "compact"]),
];
const MONITORING: (&str, &[&str]) = ("monitoring", &["jobs", "graph", "alert", "sink", "runner"]);

/// A file's code, without its comments and its tests.
fn code_of(path: &Path) -> String {
    let is_test = path.iter().any(|part| part == "tests" || part == "tests.rs");
    let text = if is_test { String::new() } else { fs::read_to_string(path).unwrap() };
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    Vec::from_iter(lines.filter(|line| !line.trim_start().starts_with("//"))).join("\n")
}

#[test]
fn a_crate_imports_only_earlier_layers_and_no_daemon() {
    for (layer, crates) in LAYERS.iter().enumerate() {
        for name in *crates {
            let manifest = fs::read_to_string(format!("{name}/Cargo.toml")).unwrap();
            let manifest: toml::Table = toml::from_str(&manifest).unwrap();
            let all = manifest["dependencies"].as_table().unwrap().keys();
            for used in all.filter_map(|it| it.strip_prefix("epochring-")) {
                let is_earlier = LAYERS[..layer].concat().contains(&used);
                let is_daemon = used == "shipper" || DAEMONS.iter().any(|it| it.0 == used);
                assert!(is_earlier && !is_daemon, "{name} imports {used}");
            }
        }
    }
}

#[test]
fn no_command_imports_the_console_but_to_start_it() {
    let starters = ["src/main.rs", "src/commands/config.rs", "src/commands/up/query.rs"];
    for file in files("src".as_ref(), "rs") {
        let may = starters.iter().any(|it| file == Path::new(it));
        assert!(may || !code_of(&file).contains("epochring_console"), "{}", file.display());
    }
}

/// What each top-level module of a crate imports from the others. Its root counts as `lib`.
fn imports_in(name: &str) -> BTreeMap<String, BTreeSet<String>> {
    let source = Path::new(name).join("src");
    let module_of = |file: &Path| {
        let top = Path::new(file.strip_prefix(&source).unwrap().iter().next().unwrap());
        top.file_stem().unwrap().to_str().unwrap().to_owned()
    };
    let paths = Regex::new(r"\b(crate::|(?:super::)+)(\{[^;]*|\w+)").unwrap();
    let inner = Regex::new(r"::(\{[^}]*\}|\w+)").unwrap();
    let all = files(&source, "rs");
    let mut imports = BTreeMap::from_iter(all.iter().map(|it| (module_of(it), BTreeSet::new())));
    for file in &all {
        let depth = file.strip_prefix(&source).unwrap().iter().count();
        let to_root = "super::".repeat(depth - usize::from(file.ends_with("mod.rs")));
        for (_, [start, rest]) in paths.captures_iter(&code_of(file)).map(|it| it.extract()) {
            let firsts = inner.replace_all(rest, "");
            let firsts =
                firsts.split(['{', '}', ',']).filter_map(|it| it.split_whitespace().next());
            for first in firsts.filter(|_| start == "crate::" || start == to_root) {
                let used = if imports.contains_key(first) { first } else { "lib" };
                imports.get_mut(&module_of(file)).unwrap().insert(used.to_owned());
            }
        }
    }
    imports.iter_mut().for_each(|(module, used)| _ = used.remove(module));
    imports
}

#[test]
fn the_folders_of_a_crate_import_one_way() {
    for (name, order) in DAEMONS.into_iter().chain([MONITORING]) {
        let mut imports = imports_in(name);
        // With these added, an import against the order makes a cycle too.
        for pair in [order, &["lib"]].concat().windows(2) {
            assert!(imports.contains_key(pair[0]), "{name} has no folder {}", pair[0]);
            imports.entry(pair[1].into()).or_default().insert(pair[0].into());
        }
        while let Some(leaf) = imports.iter().find(|it| it.1.is_empty()).map(|it| it.0.clone()) {
            imports.remove(&leaf);
            imports.values_mut().for_each(|used| _ = used.remove(&leaf));
        }
        assert!(imports.is_empty(), "{name} has a cycle among these: {imports:?}");
    }
}

#[test]
fn a_daemon_reaches_the_machine_only_through_the_runtime() {
    let direct = Regex::new(concat!(
        r"std::fs\b|tokio::(fs|time)\b|std::time::[^;]*Instant|SystemTime|thread::sleep",
        r"|fastrand|RandomState|reqwest|hyper_util|TcpStream::connect",
    ));
    let direct = direct.unwrap();
    for file in DAEMONS.iter().flat_map(|it| files(&Path::new(it.0).join("src"), "rs")) {
        assert_eq!(direct.find(&code_of(&file)).map(|it| it.as_str()), None, "{}", file.display());
    }
}
