/// Makes a type the plugin, and exports the hooks that are listed. Use it once in a `cdylib`.
///
/// Each hook is a method of the same name. Listing one that does not exist is an error, and
/// leaving one out causes a warning that it is never used. A method may take `&self` or
/// `&mut self`, and may wrap what it returns in a `Result`: see [`Answer`](crate::Answer).
///
/// ```
/// use weir::{Client, Event, Login, Message, Publish, Receive, Setup, Subscribe, Verdict};
///
/// struct Policy;
///
/// impl Policy {
///     /// Runs first in each instance. An error, which may be any `Display` type, stops the load.
///     fn new(setup: &Setup) -> Result<Self, String> {
///         setup.filter("#");
///         Ok(Self)
///     }
///
///     /// The first plugin that does not pass decides. If all pass, the client is refused.
///     fn authenticate(&self, _: &mut Client, _: &mut Login) -> Verdict { Verdict::pass() }
///
///     /// These three are called on every plugin in order, until a plugin denies.
///     fn authorize_publish(&self, _: &Client, _: &Publish) -> Verdict { Verdict::pass() }
///     fn authorize_subscribe(&self, _: &Client, _: &mut Subscribe) -> Verdict { Verdict::pass() }
///     fn authorize_receive(&self, _: &Client, _: &Receive) -> Verdict { Verdict::pass() }
///
///     /// May change, drop or deny a message whose topic matches a declared filter.
///     fn transform(&self, _: &Client, _: &mut Message) -> Verdict { Verdict::pass() }
///
///     /// Is called for every kind of event, unless `Setup::only` says otherwise.
///     fn event(&mut self, _: &Client, _: &Event) {}
/// }
///
/// weir::export!(
///     Policy: authenticate, authorize_publish, authorize_subscribe, authorize_receive, transform, event
/// );
/// ```
#[macro_export]
macro_rules! export {
    ($plugin:ty: $($hook:ident),+ $(,)?) => {
        // The block hides the exports from safe code, because only the broker may call them.
        const _: () = {
            static INSTANCE: $crate::runtime::Instance<$plugin> = $crate::runtime::Instance::EMPTY;

            #[no_mangle]
            extern "C" fn weir_abi_1() {}

            #[no_mangle]
            unsafe extern "C" fn weir_buffer(size: usize) -> *mut u32 {
                $crate::runtime::buffer(size)
            }

            #[no_mangle]
            unsafe extern "C" fn weir_init() -> i32 {
                INSTANCE.start(<$plugin>::new)
            }

            $(
                #[export_name = concat!("weir_", stringify!($hook))]
                unsafe extern "C" fn $hook(frame: &$crate::runtime::Frame) -> i32 {
                    INSTANCE.with(|plugin| {
                        $crate::runtime::$hook(frame, |client, subject| plugin.$hook(client, subject))
                    })
                }
            )+
        };
    };
}
