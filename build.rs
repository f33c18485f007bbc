//! Generates gRPC and JSON code from `proto/`, with no `protoc`.

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=proto");
    let descriptors = protox::compile(["quorate.proto"], ["proto"])?;
    let encoded = descriptors.encode_to_vec();
    tonic_prost_build::configure().bytes(".").build_transport(false).compile_fds(descriptors)?;
    pbjson_build::Builder::new()
        .register_descriptors(&encoded)?
        .preserve_proto_field_names()
        .ignore_unknown_fields()
        .build(&[".etcdserverpb", ".mvccpb"])?;
    Ok(())
}
