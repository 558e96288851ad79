//! The shape of the source, in the core and in `src/`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

const CRATES: [&str; 2] = ["src", "../src"];

/// Each Rust file under a directory of this package, by its path from there, without comments.
fn sources(root: &str) -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(root);
    let (mut pending, mut files) = (vec![root.clone()], Vec::new());
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|it| it.unwrap().path()));
        } else if path.extension().is_some_and(|it| it == "rs") {
            let text = std::fs::read_to_string(&path).unwrap();
            let code = Vec::from_iter(text.lines().filter(|it| !it.trim().starts_with("//")));
            files.push((path.strip_prefix(&root).unwrap().to_owned(), code.join("\n")));
        }
    }
    assert!(files.len() > 50);
    files
}

fn word_at(text: &str) -> &str {
    &text[..text.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(text.len())]
}

/// The names that follow a prefix such as `crate::`, in braces too.
fn names_after<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let names = |rest: &'a str| match rest.strip_prefix('{') {
        Some(list) => {
            list[..list.find(';').unwrap()].split(',').map(|it| word_at(it.trim())).collect()
        }
        None => vec![word_at(rest)],
    };
    code.split(prefix).skip(1).flat_map(names).collect()
}

fn part(path: &Path, position: usize) -> String {
    path.with_extension("").iter().nth(position).map_or("", |it| it.to_str().unwrap()).to_owned()
}

/// The modules that are in a circle of imports, or import one that is.
fn in_circles(files: &[(PathBuf, String)]) -> BTreeMap<String, BTreeSet<String>> {
    let mut imports = BTreeMap::<_, BTreeSet<_>>::new();
    for (path, code) in files {
        // From a top-level file or a mod.rs, `super` is the crate.
        let is_top = matches!(part(path, 1).as_str(), "" | "mod");
        let through_super = names_after(code, "\nuse super::").into_iter().filter(|_| is_top);
        let names =
            names_after(code, "crate::").into_iter().chain(through_super).map(str::to_owned);
        imports.entry(part(path, 0)).or_default().extend(names.filter(|it| *it != part(path, 0)));
    }
    while let Some(lowest) =
        imports.keys().find(|it| imports[*it].iter().all(|it| !imports.contains_key(it)))
    {
        imports.remove(&lowest.clone());
    }
    imports
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    for root in CRATES {
        assert_eq!(in_circles(&sources(root)), BTreeMap::new(), "in {root}");
    }
}

#[test]
fn a_circle_would_be_found() {
    let files = [("a/x.rs", "use crate::{b, c::D};"), ("b.rs", "crate::a::x::f();"), ("c.rs", "")];
    let found = in_circles(&files.map(|(path, code)| (path.into(), code.to_owned())));
    assert_eq!(Vec::from_iter(found.keys()), ["a", "b"]);
}

#[test]
fn no_guard_imports_another() {
    use traffic_control_core::VariantArray;
    let guards = traffic_control_core::policy::GuardName::VARIANTS.iter().map(ToString::to_string);
    let guards = BTreeSet::from_iter(guards);
    for (path, code) in CRATES.into_iter().flat_map(sources) {
        let own = part(&path, 1);
        if part(&path, 0) == "guards" && guards.contains(&own) {
            let through_super =
                names_after(&code, "\nuse super::").into_iter().filter(|_| part(&path, 2) == "mod");
            let mut names = names_after(&code, "guards::").into_iter().chain(through_super);
            assert_eq!(names.find(|it| *it != own && guards.contains(*it)), None, "in {path:?}");
        }
    }
}

#[test]
fn no_two_types_have_one_name() {
    let mut places = BTreeMap::<_, Vec<_>>::new();
    for (path, code) in CRATES.into_iter().flat_map(sources) {
        for line in code.lines().map(|it| {
            it.trim_start_matches("pub(crate) ")
                .trim_start_matches("pub(super) ")
                .trim_start_matches("pub ")
        }) {
            let name =
                ["struct ", "enum ", "trait "].iter().find_map(|kind| line.strip_prefix(kind));
            name.inspect(|it| places.entry(word_at(it).to_owned()).or_default().push(path.clone()));
        }
    }
    places.retain(|_, paths| paths.len() > 1);
    assert_eq!(places, BTreeMap::new());
}
