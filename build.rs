//! Lists the example specs for `rollgrid init`, and links libtorch.

use std::path::Path;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    link_libtorch();
    list_examples()
}

fn list_examples() -> io::Result<()> {
    println!("cargo:rerun-if-changed=examples");
    let names = fs::read_dir("examples")?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let mut names: Vec<String> = names.filter_map(|name| Some(name.strip_suffix(".toml")?.to_owned())).collect();
    names.sort();
    let entry =
        |name| format!(r#"("{name}", include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/{name}.toml"))),"#);
    let list = format!("&[{}]", names.iter().map(entry).collect::<String>());
    fs::write(Path::new(&env::var_os("OUT_DIR").unwrap_or_default()).join("examples.rs"), list)
}

/// With the `torch` feature, makes the binary load libtorch from where it was found.
fn link_libtorch() {
    if let Ok(folder) = env::var("DEP_TCH_LIBTORCH_LIB") {
        println!("cargo:rustc-link-arg=-Wl,-rpath,{folder}");
    }
}
