//! With the `torch` feature, makes the binary load all of libtorch from where it was found.
//!
//! Nothing calls into `libtorch_cuda` by name, so a linker drops it unless told not to, and then no GPU is ever found.
//! The flags of tch's own build script do not reach a binary that depends on it.

fn main() {
    println!("cargo:rerun-if-changed=build.rs");
    if let Ok(folder) = std::env::var("DEP_TCH_LIBTORCH_LIB") {
        println!("cargo:rustc-link-arg=-Wl,-rpath,{folder}");
        if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux") {
            println!("cargo:rustc-link-arg=-Wl,--no-as-needed");
            println!("cargo:rustc-link-arg=-ltorch");
        }
    }
}
