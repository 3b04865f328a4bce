//! Who may do what, once `s3s` has checked the signature.

use s3s::access::{S3Access, S3AccessContext};
use s3s::{S3Result, s3_error};

use super::intake::Intake;

pub struct Access;

#[async_trait::async_trait]
impl S3Access for Access {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let operation = request.s3_op().name().to_owned();
        Intake::of(request.extensions_mut()).operation.get_or_init(|| operation);
        request.credentials().map(drop).ok_or_else(|| s3_error!(AccessDenied, "the request is not signed"))
    }
}
