//! A binary of its own, because no engine can launch in it.

use support::Site;

mod shop {
    pub const LINE: u32 = line!() + 2;
    #[durable::workflow]
    async fn checkout() -> durable::Result<()> {
        Ok(())
    }
}

mod library {
    pub const LINE: u32 = line!() + 2;
    #[durable::workflow(name = "checkout")]
    async fn lend() -> durable::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn two_workflows_under_one_name_fail_the_launch_naming_both_places() {
    let error = Site::new().await.builder().launch().await.expect_err("no launch").to_string();
    assert!(error.contains("\"checkout\""), "{error}");
    for line in [shop::LINE, library::LINE] {
        assert!(error.contains(&format!("{}:{line}", file!())), "{error}");
    }
}
