//! `#[derive(StoredError)]` and its enum.

use syn::{Data, DeriveInput, Generics, Ident, Variant};

pub struct StoredError {
    pub name: Ident,
    pub generics: Generics,
    /// In the order of the source, by which bincode stores them.
    pub variants: Vec<Variant>,
    /// Which of them is marked `#[durable(other)]`.
    pub other: usize,
}

const OTHER: &str = "`#[error(\"{0}\")] #[durable(other)] Other(durable::Error)`";

pub fn stored_error(input: DeriveInput) -> syn::Result<StoredError> {
    let DeriveInput { ident: name, generics, data: Data::Enum(data), .. } = input else {
        let fix =
            "`StoredError` is for enums; for a struct, derive `Serialize` and `Deserialize`, or wrap it in an enum";
        return Err(syn::Error::new_spanned(input.ident, fix));
    };
    if let Some(lifetime) = generics.lifetimes().next() {
        return Err(syn::Error::new_spanned(lifetime, "an error is read back from the database, so it cannot borrow"));
    }
    let mut other = None;
    for (index, variant) in data.variants.iter().enumerate() {
        for attribute in variant.attrs.iter().filter(|attribute| attribute.path().is_ident("durable")) {
            let refuse = |why: String| Err(syn::Error::new_spanned(attribute, why));
            if !attribute.parse_args::<Ident>().is_ok_and(|word| word == "other") {
                return refuse("the only option here is `#[durable(other)]`".into());
            }
            if other.replace(index).is_some() {
                return refuse("only one variant can be `#[durable(other)]`".into());
            }
            if variant.fields.len() != 1 {
                return refuse(format!("this variant holds one error and nothing else, as in {OTHER}"));
            }
        }
    }
    let missing = format!("add a variant for the errors that cannot be stored as themselves: {OTHER}");
    let other = other.ok_or_else(|| syn::Error::new_spanned(&name, missing))?;
    Ok(StoredError { name, generics, variants: data.variants.into_iter().collect(), other })
}
