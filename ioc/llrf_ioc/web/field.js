// A text field or a menu. It shows the value in force, except while somebody is typing in it.
export default {
  template: `
    <select v-if="choices" :value="value" @change="choose" @keydown="openMenu">
      <option v-for="choice in choices" :key="choice">{{ choice }}</option>
    </select>
    <input v-else :value="draft ?? value" :class="{ edited: draft !== null }" autocomplete="off"
      spellcheck="false" @input="draft = $event.target.value" @keydown="press"
      @focus="$el.select()" @blur="draft = null">`,
  props: { value: String, choices: Array },
  emits: ["enter", "nudge"],
  data: () => ({ draft: null }),
  watch: {
    // Stay selected, so that typing replaces the value and is never appended to it.
    value() {
      this.$nextTick(this.selectAll);
    },
  },
  methods: {
    selectAll() {
      if (!this.choices && this.draft === null && document.activeElement === this.$el) this.$el.select();
    },
    choose(event) {
      this.$emit("enter", event.target.value);
      event.target.value = this.value; // until the station has taken the choice
    },
    // On a closed menu, an arrow key would put each choice that it passes into force.
    openMenu(event) {
      if (!event.key.startsWith("Arrow") || !this.$el.showPicker) return;
      event.preventDefault();
      this.$el.showPicker();
    },
    press(event) {
      const direction = { ArrowUp: 1, ArrowDown: -1 }[event.key];
      if (direction) this.$emit("nudge", direction * (event.shiftKey ? 10 : 1), event.repeat);
      else if (event.key === "Enter" && this.draft !== null) this.$emit("enter", this.draft);
      else if (event.key !== "Escape") return;
      event.preventDefault();
      this.draft = null;
      this.$nextTick(this.selectAll);
    },
  },
};
