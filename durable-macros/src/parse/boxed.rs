//! A function as `#[async_trait]` hands it on: not `async`, and with `Box::pin(async move { … })` for a body.

use syn::visit::Visit;
use syn::{AssocType, Expr, ItemFn, ReturnType, Stmt, Type, parse_quote};

/// Makes such a function the `async fn` that it was. Returns the boxed type that its callers expect.
pub fn unbox(function: &mut ItemFn) -> Option<ReturnType> {
    let (None, [Stmt::Expr(Expr::Call(call), None)]) = (&function.sig.asyncness, &function.block.stmts[..]) else {
        return None;
    };
    let (Expr::Path(callee), Some(Expr::Async(body))) = (&*call.func, call.args.first()) else { return None };
    let mut names = callee.path.segments.iter().rev();
    if names.next()?.ident != "pin" || names.next()?.ident != "Box" {
        return None;
    }
    let output = output_of(&function.sig.output)?;
    *function.block = body.block.clone();
    function.sig.asyncness = Some(Default::default());
    Some(std::mem::replace(&mut function.sig.output, parse_quote!(-> #output)))
}

/// The `T` of `Future<Output = T>`.
fn output_of(boxed: &ReturnType) -> Option<Type> {
    struct Search(Option<Type>);
    impl Visit<'_> for Search {
        fn visit_assoc_type(&mut self, binding: &AssocType) {
            if binding.ident == "Output" {
                self.0.get_or_insert_with(|| binding.ty.clone());
            }
        }
    }
    let mut search = Search(None);
    search.visit_return_type(boxed);
    search.0
}
