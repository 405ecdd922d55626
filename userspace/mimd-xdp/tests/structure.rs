//! The modules of each crate form no cycles, and only the commands know of the command line.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

type Imports = BTreeMap<String, BTreeSet<String>>;

/// The code under `path`, without comments and tests.
fn code(path: &Path) -> String {
    if path.to_string_lossy().trim_end_matches(".rs").ends_with("tests")
        || path.ends_with("wrap_test.rs")
    {
        String::new()
    } else if path.is_dir() {
        fs::read_dir(path).unwrap().map(|entry| code(&entry.unwrap().path())).collect()
    } else {
        let text = fs::read_to_string(path).unwrap();
        let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        product.lines().filter(|line| !line.trim_start().starts_with("//")).collect()
    }
}

/// The first segments of the paths in `rest`, which follows a `crate::`.
fn first_segments(rest: &str) -> Vec<String> {
    let word = |text: &str| {
        text.trim_start().chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect()
    };
    let (mut depth, mut segments) = (0, vec![word(rest)]);
    for (at, c) in rest.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        match (depth, c) {
            (0, _) => break,
            (1, '{' | ',') => segments.push(word(&rest[at + 1..])),
            _ => {}
        }
    }
    segments
}

fn imports(package: &str) -> Imports {
    let mut imports = Imports::new();
    for entry in fs::read_dir(mimd_testkit::source(&format!("userspace/{package}/src"))).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_string_lossy().into_owned();
        let used: Vec<String> =
            code(&path).split("crate::").skip(1).flat_map(first_segments).collect();
        imports
            .entry(module.clone())
            .or_default()
            .extend(used.into_iter().filter(|used| *used != module));
    }
    imports
}

#[test]
fn modules_form_no_cycles() {
    for package in ["mimd-core", "mimd-xdp"] {
        let mut left = imports(package);
        assert!(left.values().flatten().filter(|used| left.contains_key(*used)).count() > 20);
        // What imports nothing that is left cannot be part of a cycle.
        while let Some(leaf) = left
            .keys()
            .find(|module| left[*module].iter().all(|used| !left.contains_key(used)))
            .cloned()
        {
            left.remove(&leaf);
        }
        assert!(left.is_empty(), "{package}: {left:#?}");
    }
}

#[test]
fn only_the_commands_import_the_command_line() {
    let mut importers = imports("mimd-xdp");
    importers.retain(|_, used| used.contains("cli"));
    assert_eq!(importers.keys().collect::<Vec<_>>(), ["commands"]);
}
