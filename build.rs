//! Generates the gRPC client and server, without a system `protoc`.

const PROTOCOL: &str = "src/rack/remote/rack.proto";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={PROTOCOL}");
    let descriptors = protox::compile([PROTOCOL], ["src"])?;
    Ok(tonic_prost_build::configure().build_transport(false).bytes(".").compile_fds(descriptors)?)
}
