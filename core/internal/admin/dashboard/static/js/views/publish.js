import { perform } from "../action.js";
import { send } from "../api.js";
import { h } from "../dom.js";
import { card, field, input, notice } from "../parts.js";
import { code } from "../text.js";

const select = (name, options) => h("select", { name }, options.map(([value, label]) => h("option", { value }, label)));

/** A form that publishes a message, and then calls published with the message. */
export function publishForm(published) {
  const topic = input({ name: "topic", required: true, placeholder: "plant/hall-1/setpoint" });
  const payload = h("textarea", { name: "payload", rows: 3, spellcheck: "false" });
  const encoding = select("encoding", [["", "Text"], ["base64", "Base64"]]);
  const qos = select("qos", [0, 1, 2].map((level) => [level, level]));
  const retain = h("input", { type: "checkbox", name: "retain" });
  const submit = h("button", { class: "primary" }, "Publish");
  const result = h("div");

  async function publish() {
    const message = { topic: topic.value, payload: payload.value, encoding: encoding.value, qos: Number(qos.value), retain: retain.checked };
    await send("POST", "publish", {}, message);
    published(message);
    const cleared = message.retain && !message.payload;
    return notice("good", "Published to ", code(message.topic, 300), cleared ? ". The empty payload has cleared its retained message." : ".");
  }

  function onsubmit(event) {
    event.preventDefault();
    perform(submit, result, publish);
  }

  return card("Publish", null, h("form", { class: "form", onsubmit },
    field("Topic", topic),
    field("Payload", payload),
    h("div", { class: "row fields" }, field("Encoding", encoding), field("QoS", qos), h("label", { class: "check" }, retain, "Retain"), submit),
    result));
}
