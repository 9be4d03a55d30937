//! The `#[test]` attribute of the end-to-end suites, which run on a harness of their own. The
//! built-in attribute works only with the built-in harness. See `tests/proxy/support/harness.rs`.

use proc_macro::TokenStream;
use syn::{ItemFn, parse_macro_input};

/// Registers a function with the harness. An `#[ignore]` below it has its usual meaning.
#[proc_macro_attribute]
pub fn test(_: TokenStream, function: TokenStream) -> TokenStream {
    let mut function = parse_macro_input!(function as ItemFn);
    let is_ignored = function.attrs.extract_if(.., |it| it.path().is_ident("ignore")).count() > 0;
    let name = &function.sig.ident;
    quote::quote! {
        #function
        inventory::submit!(crate::support::harness::Test {
            path: concat!(module_path!(), "::", stringify!(#name)),
            is_ignored: #is_ignored,
            run: #name,
        });
    }
    .into()
}
