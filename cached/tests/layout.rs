//! The daemons stay thin, and no module of theirs or of their parts imports itself in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

type Module = Vec<String>;

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The text of each file under `directory`, by the module that it is.
fn read_modules(directory: &Path, parent: &Module, found: &mut BTreeMap<Module, String>) {
    for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let is_parent = name == "mod" || name == "lib";
        let module = if is_parent { parent.clone() } else { [parent.clone(), vec![name]].concat() };
        if path.is_dir() {
            read_modules(&path, &module, found);
        } else {
            found.insert(module, std::fs::read_to_string(path).unwrap());
        }
    }
}

fn modules_of(crate_directory: &Path) -> BTreeMap<Module, String> {
    let mut found = BTreeMap::new();
    read_modules(&crate_directory.join("src"), &Module::new(), &mut found);
    found
}

/// Every path in the code, with braces multiplied out. Comments and unit tests do not count.
fn paths_in(source: &str) -> Vec<Vec<String>> {
    let code = source.split("#[cfg(test)]").next().unwrap();
    let code: Vec<_> = code.lines().map(|line| line.split("//").next().unwrap()).collect();
    let spaced = ["::", "{", "}", ","]
        .iter()
        .fold(code.join("\n"), |code, token| code.replace(token, &format!(" {token} ")));
    let words = spaced.split(|it: char| !it.is_alphanumeric() && !"_:{},".contains(it));
    let (mut paths, mut prefixes, mut path, mut continues) = (vec![], vec![vec![]], vec![], false);
    for word in words.filter(|word| !word.is_empty()) {
        match word {
            "::" | "," => {}
            "{" => prefixes.push(if continues { path.clone() } else { vec![] }),
            "}" => drop(prefixes.pop()),
            name => {
                if !continues {
                    path = prefixes.last().cloned().unwrap_or_default();
                }
                path.push(name.to_owned());
                paths.push(path.clone());
                // Only the whole path counts, and not the modules on its way.
                paths.retain(|earlier| earlier[..] != path[..path.len() - 1]);
            }
        }
        continues = word == "::";
    }
    paths
}

/// The module that `path`, as written in module `from`, leads into.
fn resolve(from: &Module, path: &[String], modules: &BTreeMap<Module, String>) -> Option<Module> {
    let mut module = from.clone();
    if path.len() < 2 {
        return None;
    }
    for name in path {
        match name.as_str() {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            "self" => {}
            _ if modules.contains_key(&[module.clone(), vec![name.clone()]].concat()) => {
                module.push(name.clone());
            }
            _ => break,
        }
    }
    (module != *from).then_some(module)
}

/// The modules that are in a circle of imports, or import one that is.
fn circular(modules: &BTreeMap<Module, String>) -> Vec<String> {
    let imports = |(module, source): (&Module, &String)| {
        let paths = paths_in(source);
        let targets = paths.iter().filter_map(|path| resolve(module, path, modules));
        (module.clone(), targets.collect::<BTreeSet<_>>())
    };
    let mut left: BTreeMap<_, _> = modules.iter().map(imports).collect();
    let is_leaf = |left: &BTreeMap<Module, BTreeSet<Module>>, module: &Module| {
        left[module].iter().all(|target| !left.contains_key(target))
    };
    while let Some(leaf) = left.keys().find(|module| is_leaf(&left, module)).cloned() {
        left.remove(&leaf);
    }
    left.keys().map(|module| module.join("::")).collect()
}

#[test]
fn the_check_finds_a_circle() {
    let modules = |last: &str| {
        let files =
            [("a", "use crate::{b::B, c};"), ("b", "fn f() { super::c::g(); }"), ("c", last)];
        BTreeMap::from(files.map(|(name, code)| (vec![name.to_owned()], code.to_owned())))
    };
    assert_eq!(circular(&modules("// use crate::a::A;")), [""; 0]);
    assert_eq!(circular(&modules("use crate::a::A;")), ["a", "b", "c"]);
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    for daemon in ["cached", "synapsed"].map(|name| workspace().join(name)) {
        let parts = daemon.read_dir().unwrap().map(|entry| entry.unwrap().path());
        let mut crates: Vec<PathBuf> = parts.filter(|it| it.join("Cargo.toml").exists()).collect();
        assert!(!crates.is_empty());
        crates.push(daemon);
        for directory in crates {
            assert_eq!(circular(&modules_of(&directory)), [""; 0], "in {}", directory.display());
        }
    }
}

#[test]
fn the_daemons_are_thin() {
    for (daemon, limit) in [("cached", 900), ("synapsed", 400)] {
        let modules = modules_of(&workspace().join(daemon));
        let lines: usize = modules.values().map(|source| source.lines().count()).sum();
        assert!(
            lines <= limit,
            "{daemon}/src has {lines} lines; move the work into one of its parts"
        );
    }
}
