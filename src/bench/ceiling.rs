//! A KV server that stores nothing. What the load generator gets from it is the most that any server could give.

use crate::cork::Corked;
use crate::proto::KeyValue;
use crate::proto::etcd::{
    kv_server::{Kv, KvServer},
    *,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tonic::{Request, Response, Status};
use tower::ServiceExt;

#[derive(Clone)]
struct Nothing(bytes::Bytes);

/// Answers every range with one value of `value_bytes`. It runs until it is killed.
pub async fn serve(port: u16, value_bytes: usize) -> std::io::Result<()> {
    let (listener, service) = (
        tokio::net::TcpListener::bind(("127.0.0.1", port)).await?,
        KvServer::new(Nothing(vec![1; value_bytes].into())),
    );
    loop {
        let ((stream, _), service) = (listener.accept().await?, service.clone());
        stream.set_nodelay(true)?;
        let service = hyper::service::service_fn(move |request: http::Request<hyper::body::Incoming>| {
            service.clone().oneshot(request)
        });
        let stream = Corked::new(stream);
        stream.gather();
        let connection = hyper::server::conn::http2::Builder::new(TokioExecutor::new())
            .max_concurrent_streams(8192)
            .serve_connection(TokioIo::new(stream.clone()), service);
        tokio::spawn(stream.drive(connection, || ()));
    }
}

#[tonic::async_trait]
impl Kv for Nothing {
    async fn range(&self, request: Request<RangeRequest>) -> Result<Response<RangeResponse>, Status> {
        let found = KeyValue { key: request.into_inner().key, value: self.0.clone(), ..Default::default() };
        Ok(Response::new(RangeResponse { kvs: vec![found], count: 1, ..Default::default() }))
    }

    async fn put(&self, _: Request<PutRequest>) -> Result<Response<PutResponse>, Status> {
        Ok(Response::new(PutResponse::default()))
    }

    async fn delete_range(&self, _: Request<DeleteRangeRequest>) -> Result<Response<DeleteRangeResponse>, Status> {
        Ok(Response::new(DeleteRangeResponse::default()))
    }

    async fn txn(&self, _: Request<TxnRequest>) -> Result<Response<TxnResponse>, Status> {
        Ok(Response::new(TxnResponse::default()))
    }

    async fn compact(&self, _: Request<CompactionRequest>) -> Result<Response<CompactionResponse>, Status> {
        Ok(Response::new(CompactionResponse::default()))
    }
}
