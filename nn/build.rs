//! Tells the crate whether the libtorch that it is built with has a CUDA library.

use std::path::Path;

fn main() {
    println!("cargo:rerun-if-changed=build.rs");
    println!("cargo:rustc-check-cfg=cfg(libtorch_has_cuda)");
    let folder = std::env::var_os("DEP_TCH_LIBTORCH_LIB");
    if folder.is_some_and(|folder| Path::new(&folder).join("libtorch_cuda.so").exists()) {
        println!("cargo:rustc-cfg=libtorch_has_cuda");
    }
}
