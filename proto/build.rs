//! Generates the gRPC code with protox, so that building needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=rollgrid.proto");
    let descriptors = protox::compile(["rollgrid.proto"], ["."])?;
    Ok(tonic_prost_build::configure().bytes(".").btree_map(".").compile_fds(descriptors)?)
}
