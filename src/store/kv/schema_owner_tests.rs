//! Two stores that ask a real PostgreSQL for the same schema.

use super::postgres::{PostgresAddress, SchemaOwner};
use super::test_postgres::TestPostgres;

#[tokio::test]
async fn a_schema_is_its_first_claimants_and_only_that_one_drops_it() {
    let server = TestPostgres::start();
    server.client("elasticstore_a").await;
    let address = PostgresAddress::parse(&server.uri(), None).unwrap();
    let owner = SchemaOwner::new(&address, "elasticstore_a").unwrap();
    assert_eq!(owner.read().await.unwrap(), None);
    assert!(!owner.drop_if_owned("first", "here").await.unwrap());
    for (id, is_owner) in [("first", true), ("second", false), ("first", true)] {
        assert_eq!(owner.claim(id, "here").await.unwrap(), is_owner, "{id}");
    }
    let schemas = || server.execute("SELECT count(*) FROM pg_namespace WHERE nspname = 'elasticstore_a'");
    assert_eq!((owner.drop_if_owned("second", "here").await.unwrap(), &*schemas()), (false, "1"));
    // The store has been taken to another cluster.
    assert!(owner.claim("first", "there").await.unwrap());
    assert_eq!((owner.drop_if_owned("first", "here").await.unwrap(), &*schemas()), (false, "1"));
    assert_eq!((owner.drop_if_owned("first", "there").await.unwrap(), &*schemas()), (true, "0"));
    assert_eq!(owner.read().await.unwrap(), None);
}
