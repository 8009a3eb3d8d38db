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

/// With the `torch` feature, makes the binary load all of libtorch from where it was found.
///
/// Nothing calls into `libtorch_cuda` by name, so a linker drops it unless told not to, and then no GPU is ever found.
/// The flags of tch's own build script do not reach a binary that depends on it.
fn link_libtorch() {
    if let Ok(folder) = env::var("DEP_TCH_LIBTORCH_LIB") {
        println!("cargo:rustc-link-arg=-Wl,-rpath,{folder}");
        if env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux") {
            println!("cargo:rustc-link-arg=-Wl,--no-as-needed");
            println!("cargo:rustc-link-arg=-ltorch");
        }
    }
}
